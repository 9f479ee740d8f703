"""Finding circles that are darker inside than outside, from an arc of their edge."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Points = NDArray[np.floating[Any]]

_EDGE = 0.15  # the least change of the logarithm per pixel
_MAX_POINTS, _TRIALS, _ROUNDS = 3000, 600, 8
_LEAST_RADIUS = 10  # pixels; a scene has many smaller arcs by chance
_LEAST_ARC = 0.3  # of the whole circle


def find_circles(logarithm: Points) -> Iterator[tuple[float, float, float]]:
    """The (y, x, radius) of each circle, by random sample consensus with a fixed seed."""
    rng = np.random.default_rng(0)
    points, normals = _edges(logarithm)
    for _ in range(_ROUNDS):
        if len(points) < 20:
            return
        sample = rng.permutation(len(points))[:_MAX_POINTS]
        circles = _propose(points[sample], normals[sample], rng)
        circles = circles[(circles[:, 2] > _LEAST_RADIUS) & (circles[:, 2] < max(logarithm.shape))]
        if not len(circles):
            return
        votes = _on_circle(points[sample], normals[sample], circles[:, None], slack=0.03).sum(1)
        circle = circles[(votes / np.sqrt(circles[:, 2])).argmax()]
        for slack in (0.03, 0.02, 0.01, 0.0):
            on = _on_circle(points, normals, circle, slack=slack)
            circle = _fit(points[on]) if on.sum() >= 3 else circle
        sectors = np.arctan2(*(points[on] - circle[:2]).T) // (2 * np.pi / 36)
        if on.sum() >= _LEAST_ARC * 2 * np.pi * circle[2] and len(set(sectors)) >= _LEAST_ARC * 36:
            yield circle[0], circle[1], circle[2]
        points, normals = points[~on], normals[~on]


def _edges(logarithm: Points) -> tuple[Points, Points]:
    """The pixels where the slope peaks, and the direction of the slope there."""
    slopes = np.stack([ndimage.gaussian_filter(logarithm, 1, order) for order in ((1, 0), (0, 1))])
    size = np.hypot(*slopes)
    steep = size > _EDGE
    points, normals = np.argwhere(steep), (slopes[:, steep] / size[steep]).T
    ahead, behind = (
        ndimage.map_coordinates(size, (points + step * normals).T, order=1) for step in (1, -1)
    )
    peak = size[steep] >= np.maximum(ahead, behind)
    return points[peak].astype(float), normals[peak]


def _propose(points: Points, normals: Points, rng: np.random.Generator) -> Points:
    """Two points p = centre + radius · normal fix a circle."""
    first, second = rng.integers(len(points), size=(2, 100 * _TRIALS))
    chord, turn = points[first] - points[second], normals[first] - normals[second]
    radius = (chord * turn).sum(1) / (turn**2).sum(1).clip(1e-9)
    mismatch = np.hypot(*(chord - radius[:, None] * turn).T)
    good = (np.hypot(*turn.T) > 0.8) & (radius > 0) & (mismatch < 1 + 0.05 * radius)
    centres = (
        points[first] + points[second] - radius[:, None] * (normals[first] + normals[second])
    ) / 2
    return np.column_stack([centres, radius])[good][:_TRIALS]


def _on_circle(
    points: Points, normals: Points, circle: Points, *, slack: float
) -> NDArray[np.bool_]:
    offset, radius = points - circle[..., :2], circle[..., 2]
    distance = np.hypot(offset[..., 0], offset[..., 1])
    aligned = (offset * normals).sum(-1) > 0.93 * distance
    return aligned & (np.abs(distance - radius) < 1 + slack * radius)


def _fit(points: Points) -> Points:
    """The least-squares circle, from |p|² = 2 p · centre + (radius² − |centre|²)."""
    solution = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1))[0]
    return np.r_[solution[:2], np.sqrt(abs(solution[2] + solution[:2] @ solution[:2]))]
