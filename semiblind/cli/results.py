"""Writing a command's results: a folder of files, all or nothing, and `result.json`."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from semiblind._errors import InputError
from semiblind._files import atomic_path, check_outputs, new_folder
from semiblind._staging import remove_abandoned, staging_folder

FORMAT_VERSION = 1


@contextmanager
def output_folder(folder: Path, names: Iterable[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder whose files move into `folder` if the block succeeds.

    Compute inside the block, so that a clash or a folder that cannot be written is found first.
    If the block fails, `folder` is left as it was, or not made at all.

    Args:
        folder: Where the results belong.
        names: The files that will be written, relative to `folder`.
        overwrite: Whether they may replace files that exist.
    """
    check_outputs([folder / name for name in names], overwrite=overwrite)
    with new_folder(folder), ExitStack() as stack:
        remove_abandoned(folder)
        staging = folder
        try:
            staging = stack.enter_context(staging_folder(folder))
            yield staging
            _move_files(staging, folder, overwrite=overwrite)
        except (InputError, OSError) as error:
            message = str(error)
            if isinstance(error, OSError):
                is_file = error.filename and staging != folder
                place = error.filename if is_file else f"in {folder}"
                message = f"Cannot write {place}: {error.strerror or error}."
            # Users know a file by its final place, and not by the hidden one.
            raise InputError(message.replace(str(staging), str(folder))) from error


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write strict JSON with a `format_version`. Arrays become lists, and NaN and Inf null."""
    document = _plain({"format_version": FORMAT_VERSION, **content})
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n")


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure, with an error that names its file."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, pil_kwargs={"compress_level": 2})


def _move_files(staging: Path, folder: Path, *, overwrite: bool) -> None:
    moves = {
        file: folder / file.relative_to(staging) for file in staging.rglob("*") if file.is_file()
    }
    check_outputs(moves.values(), overwrite=overwrite)  # another run may have finished meanwhile
    for file, target in moves.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        file.replace(target)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
