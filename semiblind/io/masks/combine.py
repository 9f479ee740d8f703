"""Masks from images, circles, DS9 regions and ImageJ ROIs."""

import math
import os
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from semiblind._arrays import mask_threshold
from semiblind._errors import InputError
from semiblind._files import PathLike
from semiblind.io.base import Header
from semiblind.io.frames import Frames
from semiblind.io.image import Image, header_of, opacity_of, read_image
from semiblind.io.paths import find_images

Mask: TypeAlias = NDArray[np.bool_]


def read_mask(
    specs: PathLike | Sequence[PathLike], shape: Sequence[int], image: Image | Header
) -> Mask:
    """Combine masks into one that broadcasts to `shape`.

    Args:
        specs: Circles as "circle:X,Y,R", and mask images, DS9 region files and ImageJ ROI files.
            All are united, except that as many files as `shape[0]` go one to each frame.
        shape: That of the frames, (..., H, W).
        image: Gives the sky coordinates for regions, and the names of the axes for ROIs.
    """
    shape = tuple(shape)
    header = header_of(image)
    names = [specs] if isinstance(specs, str | os.PathLike) else specs
    circles = [str(name) for name in names if str(name).lower().startswith("circle:")]
    files = find_images(name for name in names if str(name) not in circles)
    if len(shape) > 2 and len(files) == shape[0] > 1:
        each = [_read_file(file, shape[1:], header) for file in files]
        masks = [np.stack([np.broadcast_to(mask, shape[1:]) for mask in each])]
    else:
        masks = [_read_file(file, shape, header) for file in files]
    masks += [_circle(text, shape[-2:]) for text in circles]
    return reduce(np.logical_or, masks, np.zeros(shape[-2:], bool))


def _circle(text: str, shape: tuple[int, ...]) -> Mask:
    try:
        x, y, radius = map(float, text.partition(":")[2].split(","))
    except ValueError:
        x = y = radius = math.nan
    if not (math.isfinite(x + y + radius) and radius > 0):
        raise InputError(
            f"{text!r} is not a circle; write circle:X,Y,R with the centre's column and row, "
            f"counted from 0, and a radius above 0."
        )
    mask = np.hypot(np.arange(shape[1]) - x, np.arange(shape[0])[:, None] - y) <= radius
    if not mask.any():
        raise InputError(
            f"{text} covers no pixel of a frame with {shape[1]} columns and {shape[0]} rows; "
            f"X is the column and Y the row."
        )
    return mask


def _read_file(path: Path, shape: tuple[int, ...], header: Header) -> Mask:
    # The two region libraries are slow to import, and seldom needed.
    if path.suffix.lower() in (".reg", ".ds9"):
        from semiblind.io.masks.ds9 import read_ds9

        return read_ds9(path, shape[-2:], header)
    if path.suffix.lower() in (".roi", ".zip"):
        from semiblind.io.masks.imagej_roi import read_rois

        return read_rois(path, shape, Frames(header).axes)
    return _fitted(_threshold(read_image(path), path), shape, path)


def _threshold(image: Image, path: Path) -> Mask:
    levels = image.data.max(image.axes.index("S")) if "S" in image.axes else image.data
    if (opacity := opacity_of(image)).size:
        alpha = opacity.reshape(levels.shape)
        painted_in_one_color = levels.min() == levels.max() and alpha.min() < alpha.max()
        levels = alpha if painted_in_one_color else levels * (alpha > 0)
    if not np.isfinite(levels).all() or levels.min() < 0:
        raise InputError(f"The mask {path} has negative or non-finite values; give 0 and 1.")
    middle = mask_threshold(levels)
    if np.mean((levels > 0.2 * middle) & (levels < 1.8 * middle)) > 0.5:
        raise InputError(f"The mask {path} is mostly gray; give one in black and white.")
    return levels > middle


def _fitted(mask: Mask, shape: tuple[int, ...], path: Path) -> Mask:
    """`mask` as one for all frames, one for each, or one for each along their last axes."""
    stack = tuple(size for size in mask.shape[:-2] if size > 1)
    if mask.shape[-2:] == shape[-2:]:
        if stack == shape[:-2][len(shape) - 2 - len(stack) :]:
            return mask.reshape(stack + shape[-2:])
        if mask.size == math.prod(shape) and 1 in (len(stack), sum(n > 1 for n in shape[:-2])):
            return mask.reshape(shape)
    raise InputError(
        f"The mask {path} has shape {mask.shape}, but the frames have shape {shape}; give one "
        f"mask of {shape[-2:]} for all, or one for each."
    )
