"""Where occulters may be, going by a binned copy of the frame.

Most are convex regions below some level of brightness. A moon that is partly in front of the sky is
not, and is found from its arc instead.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import scipy

from semiblind.imaging.occulters.circles import find_circles
from semiblind.imaging.occulters.outline import Floats, Mask, directions

_LEVEL_RATIO = 1.2  # between one level of brightness and the next
_MOST_LEVELS = 40
_LEAST_AREA = 60  # pixels of the frame
_LEAST_BINNED_AREA = 16
_LEAST_RADIUS = 10  # pixels of the frame; a scene has many smaller arcs by chance
_MOST_RAYS = 160
_TWIN_JUMP = 0.15  # the least mean change of the logarithm across a twin's edge


class Proposal(NamedTuple):
    """Points round a dark shape, in the frame's pixels, and the outward direction at each.

    A "strip" stretches from one side of the frame to another, as both a bar and the sky may. A
    "twin" is a disk of the same size as several that were found already.
    """

    kind: Literal["blob", "strip", "arc", "twin"]
    points: Floats
    normals: Floats


def propose(image: Floats, binning: int, claimed: Mask) -> Iterator[Proposal]:
    """The darkest shapes first. The caller marks in `claimed` those that need no second try."""
    low, high = image.min(), image.max() / 1.5
    count = min(int(np.log(high / low) / np.log(_LEVEL_RATIO)), _MOST_LEVELS)
    for level in np.geomspace(low, high, max(count, 0) + 2)[1:]:
        for region, corner in _regions(image < level, claimed, _LEAST_AREA / binning**2):
            if proposal := _around(region, corner, image.shape):
                yield proposal._replace(points=(proposal.points + 0.5) * binning - 0.5)
    taken = scipy.ndimage.maximum_filter(claimed, 7)
    for circle in find_circles(np.log(image), taken, max(_LEAST_RADIUS / binning, 5)):
        yield _on_circle("arc", circle, image.shape, binning)


def propose_twins(image: Floats, binning: int, claimed: Mask, radius: float) -> Iterator[Proposal]:
    """Where a disk of this radius, in the frame's pixels, would be darker than its surroundings."""
    radius /= binning
    reach = int(radius) + 3
    beyond = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) - radius
    outer, inner = np.abs(beyond - 1.5) < 1, np.abs(beyond + 1.5) < 1
    jump = scipy.ndimage.correlate(np.log(image), outer / outer.sum() - inner / inner.sum())
    peaks = (jump == scipy.ndimage.maximum_filter(jump, reach)) & (jump > _TWIN_JUMP) & ~claimed
    for centre in np.argwhere(peaks):
        yield _on_circle("twin", np.r_[centre, radius], image.shape, binning)


def _on_circle(
    kind: Literal["arc", "twin"], circle: Floats, shape: tuple[int, ...], binning: int
) -> Proposal:
    normals = directions(_MOST_RAYS)
    points = circle[:2] + circle[2] * normals
    seen = _within(points, shape)
    return Proposal(kind, (points[seen] + 0.5) * binning - 0.5, normals[seen])


def _regions(below: Mask, claimed: Mask, least_area: float) -> Iterator[tuple[Mask, Floats]]:
    """Each connected region that is large and unclaimed, in its box, and the box's corner."""
    labels, count = scipy.ndimage.label(below)
    wanted = np.bincount(labels[below], minlength=count + 1) >= max(least_area, _LEAST_BINNED_AREA)
    wanted[labels[claimed]] = False
    if wanted.any():
        boxes = scipy.ndimage.find_objects(labels)
        for label in np.flatnonzero(wanted):
            box = boxes[label - 1]
            yield labels[box] == label, np.array([part.start for part in box], float)


def _around(region: Mask, corner: Floats, shape: tuple[int, ...]) -> Proposal | None:
    """Points along a convex region's outline, but for where it is the frame's border."""
    area, rows = np.count_nonzero(region), np.arange(len(region))
    left, right = region.argmax(1), region.shape[1] - 1 - region[:, ::-1].argmax(1)
    if min(region.shape) < 3 or area < 0.9 * (right - left + 1).sum():
        return None
    ends = np.r_[np.c_[rows, left], np.c_[rows, right]] + corner
    hull = scipy.spatial.ConvexHull(ends, qhull_options="QJ")
    # The hull joins pixels' centres, so it is smaller than the region by part of its perimeter.
    if area < 0.95 * hull.volume + hull.area / 4:
        return None
    loop = ends[np.r_[hull.vertices, hull.vertices[0]]]
    distance = np.r_[0, np.hypot(*np.diff(loop, axis=0).T).cumsum()]
    at = np.linspace(0, distance[-1], int(np.clip(distance[-1], 32, _MOST_RAYS)), endpoint=False)
    points, behind, ahead = (
        np.column_stack([np.interp(at + shift, distance, c, period=distance[-1]) for c in loop.T])
        for shift in (0, -2, 2)
    )
    normals = (ahead - behind)[:, ::-1] * [1, -1]
    normals /= np.hypot(*normals.T).clip(1e-9)[:, None]
    free = _within(behind, shape) & _within(ahead, shape)
    if free.sum() < 8:
        return None
    contact = loop[~_within(loop, shape)]
    is_strip = len(contact) > 2 and _area(contact) > 0.8 * hull.volume
    return Proposal("strip" if is_strip else "blob", (points + normals / 2)[free], normals[free])


def _within(points: Floats, shape: tuple[int, ...]) -> Mask:
    """Which points are clear of the frame's border."""
    return np.minimum(points, np.subtract(shape, 1) - points).min(1) > 0.01


def _area(polygon: Floats) -> float:
    y, x = polygon.T
    return float(abs(y @ np.roll(x, 1) - x @ np.roll(y, 1)) / 2)
