"""From the files, folders and patterns that a user names to a list of inputs and their outputs."""

import glob
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from semiblind._errors import InputError
from semiblind._files import PathLike
from semiblind.io.formats import has_image_suffix, open_image, output_name, writer_for


def find_images(names: Iterable[PathLike]) -> list[Path]:
    """Expand folders and glob patterns, each in natural order (2 before 10).

    A file that is named twice is listed once, and so is a split OME-TIFF set.
    """
    images = []
    seen: set[Path] = set()
    for path in (path for name in names for path in _expand(Path(name))):
        if path.resolve() not in seen:
            images.append(path)
            seen.update(file.resolve() for file in (path, *_companions(path)))
    return images


def is_single_file(output: Path) -> bool:
    """Whether `output` names an image file rather than a folder."""
    return has_image_suffix(output) and not output.is_dir()


def plan_outputs(inputs: Sequence[Path], output: Path) -> dict[Path, Path]:
    """The output of each input: `output` itself if it names a file, or else a file in it."""
    if is_single_file(output):
        if len(inputs) > 1:
            raise InputError(f"{len(inputs)} inputs cannot all go to {output}; give a folder.")
        writer_for(output)
        return {inputs[0]: output}
    plan = {path: output / output_name(path) for path in inputs}
    owners: dict[str, Path] = {}
    for path, target in plan.items():
        # Many file systems take two names that differ only in case for the same.
        owner = owners.setdefault(target.name.casefold(), path)
        if owner != path:
            raise InputError(
                f"{owner} and {path} would both be written to {target}; rename one, or run them "
                f"into separate folders."
            )
    return plan


def _expand(path: Path) -> list[Path]:
    if path.is_dir():
        found, place = list(path.iterdir()), f"The folder {path} holds"
    elif not path.exists() and re.search(r"[*?[]", str(path)):
        # A folder that exists is meant literally, whatever characters its name has.
        root = next(parent for parent in path.parents if parent.is_dir())
        matches = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
        found, place = [root / match for match in matches], f"The pattern {path} matches"
    else:
        return [path]
    images = [p for p in found if has_image_suffix(p) and p.is_file() and p.name[0] != "."]
    if not images:
        raise InputError(f"{place} no TIFF, FITS, PNG, JPEG or npy file.")
    return sorted(images, key=_natural_order)


def _natural_order(path: Path) -> tuple[list[str | int], Path]:
    pieces = re.split(r"(\d+)", str(path).casefold())
    return [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)], path


def _companions(path: Path) -> tuple[Path, ...]:
    if ".ome." in path.name.lower():
        # A bad file is reported when its turn comes.
        with suppress(InputError), open_image(path, series=0) as source:
            return source.companions
    return ()
