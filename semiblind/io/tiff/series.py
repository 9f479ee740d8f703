"""The images in a TIFF file, and their pixels a page at a time."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFile, TiffPageSeries

from semiblind._errors import InputError
from semiblind.io.base import Index, RawArray


@dataclass(frozen=True)
class Series:
    """One image: one of tifffile's series, or several alike that are its frames."""

    parts: Sequence[TiffPageSeries]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.parts),) * (len(self.parts) > 1) + self.parts[0].shape

    @property
    def axes(self) -> str:
        return "I" * (len(self.parts) > 1) + self.parts[0].axes

    def __str__(self) -> str:
        return f"{self.axes} {self.shape} {self.parts[0].dtype}"

    def reader(self) -> Callable[[Index], NDArray[Any]]:
        first = self.parts[0]
        if len(self.parts) == 1 and first.dataoffset is not None:
            # This also serves ImageJ's files over 4 GB, which list only their first page.
            file = first.keyframe.parent
            dtype = first.dtype.newbyteorder(file.byteorder)
            return RawArray(Path(file.filehandle.path), first.dataoffset, self.shape, dtype).read
        return _page_reader([page for part in self.parts for page in part], self.shape)


def list_series(tiff: TiffFile) -> list[Series]:
    """The images in a file, without thumbnails and the lower levels of pyramids."""
    found = [
        level
        for series in tiff.series
        for level in series.levels
        # tifffile takes any page of half the size for a level, marked as one or not.
        if level is series or series.kind == "generic"
    ]
    full = [s for s in found if not (s.keyframe.is_reduced or s.keyframe.is_subifd)] or found
    # Frames appended one at a time each get a series of their own.
    appended = all(s.kind == "shaped" and s.size == s.keyframe.size for s in full)
    if appended and len({(s.shape, s.dtype) for s in full}) == 1:
        return [Series(full)]
    return [Series([series]) for series in full]


def unlisted_pages(tiff: TiffFile) -> int:
    """How many pages, other than thumbnails, belong to no image."""
    pages = (page for series in tiff.series for level in series.levels for page in level)
    listed = {page.offset for page in pages if page is not None and page.parent is tiff}
    return sum(page.offset not in listed and not page.aspage().is_reduced for page in tiff.pages)


def _page_reader(pages: list[Any], shape: tuple[int, ...]) -> Callable[[Index], NDArray[Any]]:
    present = [page for page in pages if page is not None]
    page_size = present[0].keyframe.size
    if len(present) * page_size != math.prod(shape):
        raise InputError(
            f"it has {len(present)} of its {math.prod(shape) // page_size} pages; copy or export "
            f"it again"
        )
    split = next(n for n in range(len(shape)) if math.prod(shape[n:]) == page_size)
    numbers = np.arange(len(pages)).reshape(shape[:split])

    @lru_cache(maxsize=1)  # the samples of a colour page are asked for in turn
    def decode(number: int) -> NDArray[Any]:
        handle = pages[number].parent.filehandle
        with ExitStack() as stack:
            if handle.closed:  # another file of a split set
                handle.open()
                stack.callback(handle.close)
            return pages[number].asarray().reshape(shape[split:])

    def read(index: Index) -> NDArray[Any]:
        wanted = np.asarray(numbers[index[:split]])
        blocks = np.stack([decode(int(number))[index[split:]] for number in wanted.flat])
        return blocks.reshape(wanted.shape + blocks.shape[1:])

    return read
