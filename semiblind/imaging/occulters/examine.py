"""The tests that tell an occulter from a dark part of the scene, and its safe margin.

The thresholds were chosen on solar transits, neutron beam stops and X-ray edges, both real and
simulated, and on frames of the same instruments without an occulter.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from semiblind.imaging.occulters.edges import Edge, trace_edge
from semiblind.imaging.occulters.outline import Box, Floats, Mask, Outline, fit_circle, fit_lines
from semiblind.imaging.occulters.proposals import Proposal

# The least ratio of the light just outside an edge to that just inside, and the share of an outline
# that must have it. A beam stop behind a thick sample has little contrast, so a "twin", which
# matches the size of others, needs less.
_CONTRAST = {"blob": (2.0, 0.9), "strip": (2.0, 0.9), "arc": (2.0, 0.35), "twin": (1.15, 0.8)}
# The least ratio of the light outside to that deep inside. A thick sample can be a dark rectangle
# too, but it is seldom a disk.
_TWIN_DARKNESS, _DISK_DARKNESS, _DARKNESS = 1.25, 2.5, 4.5
_WIDEST_BLUR = 5.0  # pixels, as a standard deviation
_CLEARANCE = 3.2  # standard deviations of the blur, beyond which 0.07% of an edge's light is left


@dataclass(frozen=True)
class Frame:
    """A frame, and a binned copy that has no hot pixels and sits on a pedestal.

    The pedestal keeps noise in the dark from looking like contrast.
    """

    full: Floats
    binned: Floats
    binning: int
    pedestal: float


@dataclass(frozen=True)
class Occulter:
    """A shape that passed the tests, and its safe pixels within a box of the frame."""

    outline: Outline
    box: Box
    mask: Mask
    radius: float | None  # if it is a disk
    darkness: float


def examine(frame: Frame, proposal: Proposal) -> Occulter | None:
    """The occulter that a proposal stands for, or None if it is a part of the scene."""
    if not _has_contrast(frame, proposal):
        return None
    edge = trace_edge(frame.full, proposal.points, proposal.normals, 2 + 1.5 * frame.binning)
    contrast, share = _CONTRAST[proposal.kind]
    sharp = edge.outer + frame.pedestal > contrast * (edge.inner.clip(0) + frame.pedestal)
    if sharp.mean() < share or sharp.sum() < 8 or edge.width > _WIDEST_BLUR:
        return None
    outline, radius = _fit_outline(frame, proposal, edge, sharp)
    if outline is None:
        return None
    # Where the edge is ragged or the outline fits it badly, the margin grows to match.
    slack = max(float(np.quantile(outline.depth(edge.points[sharp]), 0.9)), 0)
    margin = max(_CLEARANCE * edge.width + slack + 0.5, 2)
    box, mask = outline.fill(frame.full.shape, margin)
    inside = frame.full[box][mask]
    if inside.size < 4 or not np.ptp(inside):  # padding holds neither noise nor stray light
        return None
    lit, brightest = np.quantile(edge.outer[sharp], (0.5, 0.9)) + frame.pedestal
    shadow = max(float(np.median(inside[:: inside.size // 5000 | 1])), 0) + frame.pedestal
    mean = frame.binned.mean()
    least = _TWIN_DARKNESS if proposal.kind == "twin" else _DISK_DARKNESS if radius else _DARKNESS
    if (
        lit / shadow < least
        or brightest < 0.1 * mean  # an edge within the sky, such as a field stop's
        or (proposal.kind == "arc" and shadow > mean)  # the Sun's disk, within its bright limb
        or not (radius or outline.fill(frame.full.shape, 2 * margin)[1].any())  # a crack
        or (holes := _holes(frame, outline, margin, max(brightest, lit + shadow) / 2)) is None
    ):
        return None
    for y, x in holes:
        reach = margin + 2 * frame.binning
        rows, columns = np.ogrid[box]
        mask &= (abs(rows - y) > reach) | (abs(columns - x) > reach)
    return Occulter(outline, box, mask, radius, float(lit / shadow))


def _has_contrast(frame: Frame, proposal: Proposal) -> bool:
    """A quick, lenient look at the binned copy, which most proposals fail."""
    points = (proposal.points + 0.5) / frame.binning - 0.5
    inner, outer = (
        scipy.ndimage.map_coordinates(
            frame.binned, (points + reach * proposal.normals).T, order=1, mode="nearest"
        )
        for reach in (-2.5, 2.5)
    )
    contrast, share = _CONTRAST[proposal.kind]
    return bool(len(points) > 8 and np.mean(outer > (1 + contrast) / 2 * inner) >= share)


def _fit_outline(
    frame: Frame, proposal: Proposal, edge: Edge, sharp: Mask
) -> tuple[Outline | None, float | None]:
    """Lines, a circle or else the hull of the edge, and the radius if it is nearly round."""
    points, normals = edge.points[sharp], edge.normals[sharp]
    if proposal.kind == "strip" and (lines := fit_lines(points, normals)):
        return lines, None
    close = np.ones(len(points), bool)
    for _ in range(3):
        circle = fit_circle(points[close])
        misses = np.abs(np.hypot(*(points - circle[:2]).T) - circle[2])
        close = misses <= 3 * np.median(misses)
    bulges = ((points - circle[:2]) * normals).sum(1).mean() > 0
    miss = np.quantile(misses, 0.75) if bulges else np.inf
    # A short arc may be a rounded corner, so it must be as dark as any other shape.
    is_whole = sharp.mean() > 0.75 and np.hypot(*normals.mean(0)) < 0.35
    radius = float(circle[2]) if is_whole and miss < 0.3 + 0.06 * circle[2] else None
    if miss < (1.0 if proposal.kind == "arc" else 0.5) + 0.003 * circle[2]:
        return Outline.of_circle(circle), radius
    if proposal.kind in ("arc", "strip"):
        return None, None
    # A dim patch of the scene draws a ray's point outward, and the hull would follow it.
    moved = ((points - proposal.points[sharp]) * normals).sum(1)
    excess = (moved - scipy.ndimage.median_filter(moved, 7, mode="nearest")).clip(0)
    to_border = np.minimum(points, frame.full.shape - points).min(1)
    at_border = to_border < 6 * frame.binning + np.hypot(*np.diff(points, axis=0).T).min() * 2
    hull = Outline.of_hull(points - excess[:, None] * normals, normals, at_border)
    return hull if len(hull.offsets) else None, radius


def _holes(frame: Frame, outline: Outline, margin: float, limit: float) -> Floats | None:
    """The lit places inside an outline, such as a pinhole, or None if there are many."""
    box, deep = outline.fill(frame.binned.shape, margin + frame.binning - 1, frame.binning)
    lit = np.argwhere(deep & (frame.binned[box] > limit))
    if len(lit) > 0.01 * deep.sum():
        return None
    return (lit + np.array([part.start or 0 for part in box]) + 0.5) * frame.binning - 0.5
