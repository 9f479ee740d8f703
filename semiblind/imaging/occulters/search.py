"""Finding occulters: convex dark shapes with a sharp edge.

Dark sky is not one, as it curves round the light or stretches along the frame's edge. Outlines come
from two searches: of the regions below each of many brightness levels, and of circular arcs, for a
moon that is partly in front of the sky. Each outline then faces the same tests.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, spatial
from torch import Tensor

from semiblind._errors import InputError
from semiblind.imaging.occulters.circles import find_circles
from semiblind.imaging.sensor import noise_level

Image = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Box = tuple[slice, ...]

_LEVELS = 40
_LEAST_AREA = 60  # pixels
_CONTRAST = 2.0  # the least ratio of the light just outside an edge to that just inside
_DARKNESS = 2.5  # the same, to the light deep inside
_REACH = 3.0  # how far "just" is, in pixels
_SURROUND = 8  # the pixels around a shape that are looked at


@dataclass(frozen=True)
class _Shape:
    """A candidate within a box of the frame, and how strong its edge is."""

    box: Box
    inside: Mask
    strength: float


def find_occulters(frames: Tensor) -> Tensor:
    """A mask of the occulters in each frame, a safe margin inside their edges."""
    noises = noise_level(frames).tolist()
    masks = [_search(frame.cpu().numpy(), n) for frame, n in zip(frames, noises, strict=True)]
    if not np.any(masks):
        raise InputError(
            "No occulter was found: no convex region is much darker than what lies just outside "
            "it. Subtract the bias if the frames have one, or give the dark mask yourself."
        )
    return torch.from_numpy(np.stack(masks)).to(frames.device)


def _search(frame: Image, noise: float) -> Mask:
    image = ndimage.median_filter(frame, 3)
    # The pedestal keeps noise in the dark from looking like contrast.
    image = image.clip(0) + max(noise, 1e-3 * float(np.abs(image).mean()), 1e-30)
    claimed, mask = np.zeros(image.shape, bool), np.zeros(image.shape, bool)
    closed = sorted(_level_sets(image), key=lambda shape: -shape.strength)
    for shape in [*closed, *_disks(image)]:
        if not (claimed[shape.box] & shape.inside).any():
            claimed[shape.box] |= shape.inside
            mask[shape.box] |= _safe_part(image[shape.box], shape.inside)
    return mask


def _level_sets(image: Image) -> Iterator[_Shape]:
    for level in np.geomspace(image.min(), image.max(), _LEVELS)[1:-1]:
        labels, _ = ndimage.label(image < level)
        areas = np.bincount(labels.ravel())
        for label, tight in enumerate(ndimage.find_objects(labels), 1):
            if areas[label] < max(_LEAST_AREA, 0.4 * labels[tight].size):
                continue
            box = _widened(tight)
            inside = labels[box] == label
            if _is_convex(inside) and (shape := _with_edge(image, box, inside, share=0.95)):
                yield shape


def _disks(image: Image) -> Iterator[_Shape]:
    for y, x, radius in find_circles(np.log(image)):
        box = _widened([slice(int(centre - radius), int(centre + radius) + 1) for centre in (y, x)])
        rows, columns = (np.arange(n)[part] for n, part in zip(image.shape, box, strict=True))
        inside = np.hypot(rows[:, None] - y, columns - x) < radius
        if inside.sum() >= _LEAST_AREA and (shape := _with_edge(image, box, inside, share=0.35)):
            yield shape


def _widened(box: Any) -> Box:
    return tuple(slice(max(part.start - _SURROUND, 0), part.stop + _SURROUND) for part in box)


def _is_convex(inside: Mask) -> bool:
    """Whether a region fills its convex hull and, if the frame cuts it, bulges into the frame."""
    filled = ndimage.binary_fill_holes(inside)
    rim = filled & ~ndimage.binary_erosion(filled)
    hull = _hull_area(rim)
    if inside.sum() - rim.sum() / 2 < 0.96 * hull - rim.sum() / 6:
        return False
    contact = inside.copy()
    contact[1:-1, 1:-1] = False
    return _hull_area(contact) < 0.8 * hull


def _hull_area(mask: Mask) -> float:
    points = np.argwhere(mask)
    if len(points) < 3 or np.linalg.matrix_rank(points - points[0]) < 2:
        return 0.0
    return float(spatial.ConvexHull(points).volume)


def _with_edge(image: Image, box: Box, inside: Mask, *, share: float) -> _Shape | None:
    """The shape, if the light jumps across this share of its outline and its inside is dark."""
    if inside.all():
        return None
    patch = image[box]
    depth = _depth(inside)
    rim = np.nonzero((depth > 0) & (depth < 1))
    inward = np.stack([slope[rim] for slope in np.gradient(ndimage.gaussian_filter(depth, 1.5))])
    inward /= np.hypot(*inward).clip(1e-9)
    inner, outer = (
        ndimage.map_coordinates(patch, np.stack(rim) + reach * inward, order=1, mode="nearest")
        for reach in (_REACH, -_REACH)
    )
    sharp = outer > _CONTRAST * inner
    core = patch[depth > _REACH]
    if sharp.mean() < share or not core.size:
        return None
    lit, brightest = np.quantile(outer[sharp], (0.5, 0.9))
    if lit < _DARKNESS * np.median(core) or brightest < _CONTRAST * np.quantile(core, 0.99):
        return None
    if brightest < 0.1 * image.mean():  # an edge within the sky, such as a padded corner's
        return None
    return _Shape(box, inside, float(np.mean(outer - inner)))


def _safe_part(patch: Image, inside: Mask) -> Mask:
    """What lies deeper than the blur of the edge, judged by how fast the light falls inward."""
    depth = _depth(inside)
    rings = np.floor(depth).astype(int).clip(-_REACH).astype(int).ravel() + int(_REACH)
    profile = np.bincount(rings, patch.ravel()) / np.bincount(rings).clip(1)
    fall = -np.diff(profile[1:])
    steepest = int(fall.argmax())
    settled = np.flatnonzero(fall[steepest:] < 0.1 * fall[steepest])
    end = steepest + (settled[0] if settled.size else len(fall)) + 1 - _REACH
    return depth > max(1.25 * end + 1, 2)


def _depth(inside: Mask) -> Image:
    """The distance from the outline: positive inside. The frame's edge is no outline."""
    distance = ndimage.distance_transform_edt
    return np.where(inside, distance(inside) - 0.5, 0.5 - distance(~inside))
