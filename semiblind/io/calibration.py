"""Reading the files that sensor options name: dark frames, flats and masks of valid pixels."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from semiblind._errors import InputError
from semiblind.io.base import Header
from semiblind.io.image import Image, read_image
from semiblind.io.masks import read_mask
from semiblind.io.paths import find_images

_KINDS = {"bias": "dark frame", "flat": "flat"}


def read_calibration(
    options: Mapping[str, Any], shape: Sequence[int], image: Header | Sequence[Image]
) -> dict[str, Any]:
    """`options` with arrays for frames of `shape` in place of `bias`, `flat` and `valid` files."""
    keywords = dict(options)
    for name in _KINDS:
        if isinstance(names := options.get(name), Path | list):
            paths = find_images([names] if isinstance(names, Path) else names)
            stamps = tuple(path.stat().st_mtime_ns for path in paths if path.exists())
            read = _read_frames if len(paths) == 1 else _read_frames_once
            keywords[name] = read(name, tuple(paths), tuple(shape), stamps)
    if "valid" in options:
        keywords["valid"] = read_mask(options["valid"], shape, image)
    return keywords


def _read_frames(
    name: str, paths: tuple[Path, ...], shape: tuple[int, ...], _stamps: object
) -> NDArray[Any]:
    """The mean of all the frames in the files, or one file's dark frame for each of `shape`."""
    total, count = np.zeros(shape[-2:]), np.zeros(shape[-2:], int)
    for path in paths:
        image = read_image(path)
        if image.data.shape[-2:] != shape[-2:]:
            raise InputError(
                f"The {_KINDS[name]} {path} has shape {image.data.shape}, but the frames have "
                f"shape {shape[-2:]}; give one taken with the same window and binning."
            )
        frames = image.data.reshape(-1, *shape[-2:])
        if len(paths) == 1 and len(frames) == 1:
            return frames[0]
        if len(paths) == 1 and name == "bias" and _is_one_for_each(image.data.shape, shape):
            return image.data
        if any(
            n > 1 and axis in "CS" for axis, n in zip(image.axes, image.data.shape, strict=True)
        ):
            raise InputError(
                f"The {_KINDS[name]} {path} has several channels, which cannot be averaged; split "
                f"it and the frames by channel, and run each on its own."
            )
        for frame in frames:
            known = np.isfinite(frame)
            np.add(total, frame, out=total, where=known)
            count += known
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


# Every input of a run needs the same mean. `_stamps` renews it if one of the files changes.
_read_frames_once = lru_cache(maxsize=len(_KINDS))(_read_frames)


def _is_one_for_each(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    try:
        return np.prod(np.broadcast_shapes(given, shape)) == np.prod(shape)
    except ValueError:
        return False
