"""Opening any supported file, whose first bytes tell its format, and creating one by its suffix."""

import gzip
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from semiblind import __version__
from semiblind._errors import InputError
from semiblind._files import atomic_path
from semiblind._limits import check_pixels
from semiblind.io.base import Header, Index, RawArray, Source, choose_image
from semiblind.io.fits import GZIP_MAGIC, create_fits, open_fits
from semiblind.io.jpeg import open_jpeg
from semiblind.io.npy import create_npy, open_npy
from semiblind.io.png import open_png
from semiblind.io.tiff import create_tiff, open_tiff

_FITS = (".fits", ".fit", ".fts")
_GZIPPED_FITS = tuple(f"{suffix}.gz" for suffix in _FITS)
_WRITERS = {
    **dict.fromkeys((".tif", ".tiff", ".btf"), create_tiff),
    **dict.fromkeys(_FITS + _GZIPPED_FITS, create_fits),
    ".npy": create_npy,
}
# What becomes of the suffixes that an output does not keep. The longest of a kind comes first.
_OUTPUT_SUFFIXES = {
    **{suffix + packing: suffix for suffix in _FITS for packing in (".gz", ".fz")},
    ".fz": ".fits",
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".lsm", ".stk"), ".tif"),
}


@contextmanager
def open_image(
    path: Path, *, axes: str | None = None, series: int | str | None = None
) -> Iterator[Source]:
    """Open an image without reading its pixels. Any failure is an `InputError` that names it."""
    with ExitStack() as stack:
        with _reading(path):
            source = stack.enter_context(_open_format(path, series))
            header = source.header if axes is None else source.header.with_axes(axes)
            _check(header)

        def read(index: Index) -> NDArray[Any]:
            with _reading(path):
                return source.read(index)

        yield replace(source, header=header, read=read)


@contextmanager
def create_image(path: Path, header: Header, history: str) -> Iterator[RawArray]:
    """Yield the pixels of a new file to fill in. It appears only if the block succeeds."""
    create = writer_for(path)
    with atomic_path(path) as temporary:
        pixels = create(temporary, header, f"semiblind {__version__} {history}".strip())
        pixels.reserve()
        yield pixels
        if path.suffix.lower() == ".gz":
            _gzip_in_place(temporary)


def writer_for(path: Path) -> Callable[[Path, Header, str], RawArray]:
    """The function that creates a file with the suffix of `path`."""
    for suffix, writer in _WRITERS.items():
        if path.name.lower().endswith(suffix):
            return writer
    raise InputError(f"Cannot write floats to {path}; end its name with .tif, .fits or .npy.")


def has_image_suffix(path: Path) -> bool:
    """Whether the name is that of a file in a supported format."""
    return path.name.lower().endswith((*_WRITERS, *_OUTPUT_SUFFIXES))


def output_name(path: Path) -> str:
    """The input's name, with another suffix if its format is compressed or holds no floats."""
    for suffix, replacement in _OUTPUT_SUFFIXES.items():
        if path.name.lower().endswith(suffix):
            return path.name[: -len(suffix)] + replacement
    return path.name if has_image_suffix(path) else f"{path.name}.tif"


def _open_format(path: Path, series: int | str | None) -> AbstractContextManager[Source]:
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith((b"II", b"MM")):
        return open_tiff(path, series)
    if magic.startswith((b"SIMPLE", GZIP_MAGIC)):
        return open_fits(path, series)
    for start, opener in (b"\x89PNG", open_png), (b"\xff\xd8", open_jpeg), (b"\x93NUMPY", open_npy):
        if magic.startswith(start):
            return choose_image({0: opener}, series, lambda _: "its only one", "--series")(path)
    raise InputError("it is not a TIFF, FITS, PNG, JPEG or npy file" if magic else "it is empty")


def _check(header: Header) -> None:
    if header.dtype.kind not in "biuf":
        raise InputError(f"it holds {header.dtype} values; give real numbers")
    if len(header.shape) < 2 or not all(header.shape):
        raise InputError(f"it has shape {header.shape}; give an image with rows and columns")
    if not set("YX") <= set(header.axes):
        raise InputError(f"its axes are {header.axes}; name its Y and X with --axes")
    check_pixels([header.shape[header.axes.index(axis)] for axis in "YX"], "a frame")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # decoders answer a damaged file with every kind of exception
        if isinstance(error, InputError):
            cause = str(error).rstrip(".")
        else:
            cause = getattr(error, "strerror", None) or f"it seems damaged ({error})"
        raise InputError(f"Cannot read {path}: {cause}.") from error


def _gzip_in_place(path: Path) -> None:
    with (
        atomic_path(path) as packed,
        path.open("rb") as source,
        packed.open("wb") as file,
        gzip.GzipFile("", "wb", compresslevel=1, fileobj=file) as target,
    ):
        shutil.copyfileobj(source, target)
