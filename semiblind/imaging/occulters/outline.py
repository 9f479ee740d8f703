"""Convex outlines, fitted to points on an edge.

An outline is an intersection of half-planes. The frame's border is none of them, so a shape that
the frame cuts needs no special care, and a margin is a shift of each. Points are (y, x) in pixels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Box = tuple[slice, slice]

_FACETS = 256  # of a circle: within 0.1 pixels up to a radius of 1,300


@dataclass(frozen=True)
class Outline:
    """The points p with normals · p < offsets."""

    normals: Floats
    offsets: Floats

    @classmethod
    def of_circle(cls, circle: Floats) -> "Outline":
        """From its (y, x, radius)."""
        normals = directions(_FACETS)
        return cls(normals, normals @ circle[:2] + circle[2])

    @classmethod
    def of_hull(cls, points: Floats, outward: Floats, at_border: Mask) -> "Outline":
        """The convex hull, less any side that only closes the gap where the frame cuts a shape."""
        hull = scipy.spatial.ConvexHull(points, qhull_options="QJ")
        normals, offsets = hull.equations[:, :2], -hull.equations[:, 2]
        facing = (outward[hull.simplices] * normals[:, None]).sum(-1).min(1) > 0.2
        on_edge = facing | ~at_border[hull.simplices].all(1)
        return cls(normals[on_edge], offsets[on_edge])

    def depth(self, points: Floats) -> Floats:
        """How far inside each point is."""
        return (self.offsets - points @ self.normals.T).min(-1)

    def fill(self, shape: tuple[int, ...], margin: float, binning: int = 1) -> tuple[Box, Mask]:
        """The box that holds the pixels deeper than `margin`, and their mask within it."""
        rows, columns = ((np.arange(size) + 0.5) * binning - 0.5 for size in shape)
        down, across = self.normals.T
        limits = self.offsets - margin - rows[:, None] * down
        limits /= np.copysign(np.abs(across).clip(1e-9), across)
        left = limits[:, np.signbit(across)].max(1, initial=-1)
        right = limits[:, ~np.signbit(across)].min(1, initial=columns[-1] + 1)
        if not (used := np.flatnonzero(left < right)).size:
            return (slice(0), slice(0)), np.zeros((0, 0), bool)
        span = np.searchsorted(columns, [left[used].min(), right[used].max()])
        ys, xs = slice(used[0], used[-1] + 1), slice(*span)
        return (ys, xs), (columns[xs] > left[ys, None]) & (columns[xs] < right[ys, None])


def directions(count: int) -> Floats:
    """Unit vectors, evenly spaced round the circle."""
    angles = np.arange(count) * 2 * np.pi / count
    return np.column_stack([np.sin(angles), np.cos(angles)])


def fit_circle(points: Floats) -> Floats:
    """The least-squares (y, x, radius), from |p|² = 2 p · centre + (radius² − |centre|²)."""
    solution = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1))[0]
    return np.r_[solution[:2], np.sqrt(abs(solution[2] + solution[:2] @ solution[:2]))]


def fit_lines(points: Floats, outward: Floats) -> Outline | None:
    """One straight edge or the two of a bar, or None if they bend as a limb or a vignette does."""
    normals, offsets = [], []
    facing = outward @ outward[len(outward) // 4] > 0
    for side in (facing, ~facing):
        if not side.any():
            continue
        if side.sum() < 8:
            return None
        centre = points[side].mean(0)
        tangent, normal = np.linalg.svd(points[side] - centre, full_matrices=False)[2]
        normal *= np.sign(normal @ outward[side].mean(0))
        along, off = (points[side] - centre) @ tangent, (points[side] - centre) @ normal
        length = np.ptp(along)
        bow = np.polyfit(2 * along / length, off, 2)[0]
        # A lens bends a straight edge by about a thousandth of its length.
        if max(abs(bow), np.median(np.abs(off)) / 2) > 0.4 + 1e-3 * length:
            return None
        normals.append(normal)
        offsets.append(normal @ centre)
    return Outline(np.array(normals), np.array(offsets))
