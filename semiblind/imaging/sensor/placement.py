"""Where a frame lies in a wider view of the same scene, by the world coordinates of both.

A grid of points on the frame is carried into the wider view's pixels. One shift and one scale must
account for where they land, since the light is then placed without being resampled.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from semiblind._errors import InputError

if TYPE_CHECKING:
    from astropy.wcs import WCS

# The wings are smooth, so a corner may be off by a pixel of the wider view, or by this share of its
# distance from the frame's centre. That is a turn of 0.3°, above the roll between two calibrations.
_SLACK = 0.005
_SKY = ("RA", "GLON", "ELON")

Place = tuple[tuple[float, float], float]
"""The origin and the scale of a `Context`."""


class View(NamedTuple):
    """The (rows, columns) of an image, and its WCS if it has one."""

    shape: Sequence[int]
    wcs: "WCS | None"


def shared_place(frames: Sequence[View], contexts: Sequence[View]) -> Place:
    """The one place that frames have in their contexts. A single one of either stands for all."""
    count = max(len(frames), len(contexts))
    if {len(frames), len(contexts)} - {1, count}:
        raise InputError(
            f"There are {len(contexts)} contexts for {len(frames)} frames; give one for all, or "
            f"one for each."
        )
    pairs = zip(*([*views] * (count // len(views)) for views in (frames, contexts)), strict=True)
    (origin, scale), *others = (_place(*pair) for pair in pairs)
    if len({tuple(view.shape) for view in contexts}) > 1 or any(
        math.dist(o, origin) > 2 or abs(s / scale - 1) > 0.01 for o, s in others
    ):
        raise InputError(
            "The frames lie at different places in their contexts; crop the contexts so that the "
            "frames have one place in all."
        )
    return origin, scale


def _place(inner: View, outer: View) -> Place:
    size, room = np.array(inner.shape), np.array(outer.shape)
    points = (np.indices((3, 3)).reshape(2, -1).T / 2) * size
    landed = _carry(points, _wcs(inner, "The frame"), _wcs(outer, "The context"))
    if not (
        np.isfinite(landed).all() and (landed.max(0) > 0).all() and (landed.min(0) < room).all()
    ):
        raise InputError(
            "By their WCSs, the frame lies outside the context; give a wider view of its field."
        )
    arms, reached = points - points.mean(0), landed - landed.mean(0)
    step = math.sqrt(np.sum(reached**2) / np.sum(arms**2))
    miss = np.linalg.norm(reached - step * arms, axis=1).max()
    if miss > max(1, _SLACK * step * math.hypot(*size) / 2):
        raise InputError(
            f"The context is {_difference(arms, reached)} against the frame; resample it so that "
            f"its rows and columns run as the frame's do."
        )
    row, column = landed.mean(0) - step * points.mean(0)
    return (float(row), float(column)), 1 / step


def _wcs(view: View, name: str) -> "WCS":
    if view.wcs is None:
        raise InputError(
            f"{name} has no WCS, so the two cannot be placed; give FITS files with one."
        )
    return view.wcs


def _carry(points: NDArray[Any], source: "WCS", target: "WCS") -> NDArray[Any]:
    """(Row, column) pairs from one image to the other, each counted from its outer corner."""
    x, y = points[:, ::-1].T - 0.5
    kinds = [[name.split("-")[0].upper() for name in wcs.wcs.ctype] for wcs in (source, target)]
    units = list(zip(source.wcs.cunit, target.wcs.cunit, strict=True))
    if source.wcs.lngtyp in _SKY and target.wcs.lngtyp in _SKY:
        x, y = target.world_to_pixel(source.pixel_to_world(x, y))
    elif kinds[0] == kinds[1] and all(ours.is_equivalent(theirs) for ours, theirs in units):
        world = zip(source.pixel_to_world_values(x, y), units, strict=True)
        x, y = target.world_to_pixel_values(*(ours.to(to, values) for values, (ours, to) in world))
    else:
        ours, theirs = (f"{w.wcs.ctype[0]} {w.wcs.cunit[0]}".strip() for w in (source, target))
        raise InputError(
            f"The frame's coordinates ({ours}) and the context's ({theirs}) cannot be compared; "
            f"give both the same kind of WCS."
        )
    return np.stack([y, x], axis=1) + 0.5


def _difference(arms: NDArray[Any], reached: NDArray[Any]) -> str:
    (a, b), (c, d) = np.linalg.lstsq(arms, reached)[0]
    if a * d < b * c:
        return "flipped"
    angle = abs(math.atan2(b - c, a + d))
    return f"rotated by {math.degrees(angle):.3g}°" if angle > _SLACK else "stretched or distorted"
