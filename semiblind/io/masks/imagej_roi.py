"""ImageJ's .roi files, and the ROI Manager's .zip files of them, as masks."""

import io
import math
import struct
import warnings
import zipfile
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from regions import PixCoord, PolygonPixelRegion
from roifile import ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from semiblind._errors import InputError, SemiblindWarning
from semiblind._files import read_bytes
from semiblind._limits import MAX_REGION_BYTES
from semiblind.io.masks.shapes import draw

_BOXES = (ROI_TYPE.RECT, ROI_TYPE.OVAL)
_OUTLINES = (ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED)


def read_rois(path: Path, shape: tuple[int, ...], axes: str) -> NDArray[np.bool_]:
    """The union of the ROIs, for frames of `shape` whose last axes are named `axes`.

    An ROI that is tied to a slice, channel or time covers only those frames.
    """
    content = read_bytes(path, limit=MAX_REGION_BYTES, what="ROI file")
    try:
        rois = [roi for roi in map(ImagejRoi.frombytes, _unzipped(content)) if _has_area(roi)]
        if not rois:
            raise InputError("none has an area; draw a rectangle, oval or polygon")
        places = [_place(roi, shape[:-2], axes[:-2]) for roi in rois]
        mask = np.zeros(shape if any(places) else shape[-2:], bool)
        for roi, place in zip(rois, places, strict=True):
            mask[place] |= _fill(roi, shape[-2:])
    except (ValueError, TypeError, RuntimeError, struct.error, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot use the ImageJ ROIs in {path}: {error}.") from error
    if any(roi.options & ROI_OPTIONS.SPLINE_FIT for roi in rois):
        message = f"A spline in {path} is drawn with straight sides; save a mask to keep its curve."
        warnings.warn(message, SemiblindWarning, stacklevel=2)
    return mask


def _unzipped(content: bytes) -> list[bytes]:
    if not content.startswith(b"PK"):
        return [content]
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = [
            entry
            for entry in archive.infolist()
            if entry.filename.lower().endswith(".roi") and Path(entry.filename).name[0] != "."
        ]
        if sum(entry.file_size for entry in entries) > MAX_REGION_BYTES:
            raise InputError(f"they unpack to more than the limit of {MAX_REGION_BYTES:,} bytes")
        return [archive.read(entry) for entry in entries]


def _has_area(roi: ImagejRoi) -> bool:
    return roi.roitype in _BOXES + _OUTLINES and roi.subtype != ROI_SUBTYPE.TEXT


def _place(roi: ImagejRoi, stack: tuple[int, ...], axes: str) -> tuple[Any, ...]:
    """The index of the frames that `roi` covers, which is empty if it covers all."""
    count = math.prod(stack)
    positions = {"C": roi.c_position, "Z": roi.z_position, "T": roi.t_position}
    if count == 1 or not (roi.position or any(positions.values())):
        return ()
    if not roi.position and any(axis in positions for axis in axes):
        numbers = [positions.get(axis, 0) for axis in axes.rjust(len(stack))[-len(stack) :]]
        if all(number <= size for number, size in zip(numbers, stack, strict=True)):
            return tuple(number - 1 if number else slice(None) for number in numbers)
    elif (number := roi.position or max(positions.values())) <= count:
        return np.unravel_index(number - 1, stack)
    raise InputError(f"{roi.name or 'one'} lies on a slice beyond the {count} frames given")


def _fill(roi: ImagejRoi, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    if roi.roitype in _BOXES and not roi.composite:
        return _fill_box(roi, shape)
    # ImageJ counts from a pixel's corner. Where outlines nest, the inner one is a hole.
    outlines = (np.asarray(points, float) - 0.5 for points in roi.coordinates(multi=True))
    polygons = (PolygonPixelRegion(PixCoord(*points.T)) for points in outlines)
    return reduce(np.logical_xor, (draw(polygon, shape) for polygon in polygons))


def _fill_box(roi: ImagejRoi, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """A box with rounded corners, of which a rectangle and an oval are the two extremes."""
    if roi.subpixelrect:
        left, top, width, height = roi.xd, roi.yd, roi.widthd, roi.heightd
    else:
        left, top, width, height = roi.left, roi.top, roi.right - roi.left, roi.bottom - roi.top
    arc = math.inf if roi.roitype == ROI_TYPE.OVAL else roi.rounded_rect_arc_size

    def into_corner(count: int, start: float, size: float) -> NDArray[np.float64]:
        radius = max(min(arc, size) / 2, 1e-6)
        offsets = np.abs(np.arange(count) + 0.5 - start - size / 2)
        return np.maximum(offsets - (size / 2 - radius), 0) / radius

    rows, columns = into_corner(shape[0], top, height), into_corner(shape[1], left, width)
    return np.hypot(rows[:, None], columns) <= 1
