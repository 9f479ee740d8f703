"""Finding circles that are darker inside than outside, from an arc of their edge."""

from collections.abc import Iterator

import numpy as np
import scipy

from semiblind.imaging.occulters.outline import Floats, Mask, fit_circle

_EDGE = 0.15  # the least change of the logarithm per pixel
_MAX_POINTS, _PAIRS, _TRIALS = 600, 6000, 100  # in each round
_PATIENCE = 4  # rounds in a row that find nothing
_LEAST_ARC = 0.3  # of the whole circle


def find_circles(logarithm: Floats, taken: Mask, least_radius: float) -> Iterator[Floats]:
    """The (y, x, radius) of each circle outside `taken`, by seeded random sample consensus."""
    rng, failures = np.random.default_rng(0), 0
    points, normals = _edges(logarithm, taken)
    while len(points) >= 20 and failures < _PATIENCE:
        failures += 1
        circles = _propose(points, normals, rng)
        circles = circles[(circles[:, 2] > least_radius) & (circles[:, 2] < max(logarithm.shape))]
        if not len(circles := circles[:_TRIALS]):
            continue
        sample = rng.permutation(len(points))[:_MAX_POINTS]
        votes = _on_circle(points[sample], normals[sample], circles[:, None], slack=0.03).sum(1)
        # Rounds take turns to favour long arcs and nearly whole circles.
        circle = circles[(votes / circles[:, 2] ** (0.5 if failures % 2 else 1)).argmax()]
        for slack in (0.03, 0.02, 0.01, 0.0):
            on = _on_circle(points, normals, circle, slack=slack)
            circle = fit_circle(points[on]) if on.sum() >= 3 else circle
        sectors = np.arctan2(*(points[on] - circle[:2]).T) // (2 * np.pi / 18)
        if on.sum() >= _LEAST_ARC * 2 * np.pi * circle[2] and len(set(sectors)) > _LEAST_ARC * 18:
            failures = 0
            yield circle
        points, normals = points[~on], normals[~on]


def _edges(logarithm: Floats, taken: Mask) -> tuple[Floats, Floats]:
    """The pixels where the slope peaks, and the direction of the slope there."""
    slopes = np.stack(
        [scipy.ndimage.gaussian_filter(logarithm, 1, order) for order in ((1, 0), (0, 1))]
    )
    size = np.hypot(*slopes)
    steep = (size > _EDGE) & ~taken
    points, normals = np.argwhere(steep), (slopes[:, steep] / size[steep]).T
    ahead, behind = (
        scipy.ndimage.map_coordinates(size, (points + step * normals).T, order=1)
        for step in (1, -1)
    )
    peak = size[steep] >= np.maximum(ahead, behind)
    return points[peak].astype(float), normals[peak]


def _propose(points: Floats, normals: Floats, rng: np.random.Generator) -> Floats:
    """Two points p = centre + radius · normal fix a circle."""
    first, second = rng.integers(len(points), size=(2, _PAIRS))
    # Points are in the order of their rows, so near indices give small circles a fair chance.
    second[::2] = (first[::2] + second[::2] // 8) % len(points)
    chord, turn = points[first] - points[second], normals[first] - normals[second]
    radius = (chord * turn).sum(1) / (turn**2).sum(1).clip(1e-9)
    mismatch = np.hypot(*(chord - radius[:, None] * turn).T)
    good = (np.hypot(*turn.T) > 0.8) & (radius > 0) & (mismatch < 1 + 0.05 * radius)
    centres = (
        points[first] + points[second] - radius[:, None] * (normals[first] + normals[second])
    ) / 2
    return np.column_stack([centres, radius])[good]


def _on_circle(points: Floats, normals: Floats, circle: Floats, *, slack: float) -> Mask:
    offset, radius = points - circle[..., :2], circle[..., 2]
    distance = np.hypot(offset[..., 0], offset[..., 1])
    aligned = (offset * normals).sum(-1) > 0.93 * distance
    return aligned & (np.abs(distance - radius) < 1 + slack * radius)
