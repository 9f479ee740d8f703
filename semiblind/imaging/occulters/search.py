"""Finding occulters: convex dark shapes with a sharp edge.

Shapes are proposed on a binned copy of the frame. Each one's edge is then traced at full
resolution and faces the same tests, and the mask keeps clear of that edge's blur. Dark sky is no
occulter, as it curves round the light.

The thresholds were chosen on solar transits, neutron beam stops and X-ray edges, both real and
simulated, and on frames of the same instruments without an occulter.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from semiblind._errors import InputError
from semiblind.imaging.occulters.edges import Edge, trace_edge
from semiblind.imaging.occulters.outline import Box, Floats, Mask, Outline, fit_circle, fit_lines
from semiblind.imaging.occulters.proposals import Proposal, propose
from semiblind.imaging.sensor import median_of_nine, noise_level

_BINNED_SIZE = 256  # the side, in pixels, that the first search aims for
_CONTRAST = 2.0  # the least ratio of the light just outside an edge to that just inside
_SHARP_SHARE = {"blob": 0.9, "strip": 0.9, "arc": 0.35}  # of the outline, that must have it
# The least ratio of the light outside to that deep inside. A thick sample can be a dark rectangle
# too, but it is seldom a disk.
_DISK_DARKNESS, _DARKNESS = 2.5, 4.5
_WIDEST_BLUR = 5.0  # pixels, as a standard deviation
_CLEARANCE = 3.2  # standard deviations of the blur, beyond which 0.07% of an edge's light is left


@dataclass(frozen=True)
class _Frame:
    """A frame, and a binned copy that has no hot pixels and sits on a pedestal.

    The pedestal keeps noise in the dark from looking like contrast.
    """

    full: Floats
    binned: Floats
    binning: int
    pedestal: float


@dataclass(frozen=True)
class _Occulter:
    """A shape that passed the tests, and its safe pixels within a box of the frame."""

    outline: Outline
    box: Box
    mask: Mask
    is_disk: bool
    darkness: float


def find_occulters(frames: Tensor) -> Tensor:
    """A mask of the occulters in each frame, a safe margin inside their edges."""
    masks = np.zeros(frames.shape, bool)
    for frame, mask in zip(frames.detach(), masks, strict=True):
        # Occulters that are too small for one binning are looked for in the next.
        for occulter in next(filter(None, map(_search, _binnings(frame))), ()):
            mask[occulter.box] |= occulter.mask
    if not masks.any():
        raise InputError(
            "No occulter was found: no disk, convex shape, bar or straight edge is much darker "
            "than what lies just outside it. Subtract the bias if the frames have one, or give "
            "the dark mask yourself."
        )
    return torch.from_numpy(masks).to(frames.device)


def _binnings(frame: Tensor) -> Iterator[_Frame]:
    noise, full = float(noise_level(frame[None])), frame.cpu().numpy()
    # Beyond 4, the binning grows more slowly than the frame, so that a planet is still seen.
    ratio = math.sqrt(frame.numel()) / _BINNED_SIZE
    binning = max(1, min(round(min(ratio, max(4, ratio / 2))), min(frame.shape) // 32))
    while binning:
        binned = median_of_nine(nn.functional.avg_pool2d(frame[None], binning))[0].cpu().numpy()
        pedestal = max(noise, 1e-3 * float(np.abs(binned).mean()), 1e-30)
        yield _Frame(full, binned.clip(0) + pedestal, binning, pedestal)
        binning //= 2


def _search(frame: _Frame) -> list[_Occulter]:
    claimed, found = np.zeros(frame.binned.shape, bool), []
    for proposal in propose(frame.binned, frame.binning, claimed):
        if _has_contrast(frame, proposal) and (occulter := _examine(frame, proposal)):
            box, inside = occulter.outline.fill(claimed.shape, 0, frame.binning)
            if not claimed[box][inside].any():
                claimed[box] |= inside
                found.append(occulter)
    # Beside beam stops, another shape that lets more light through is a part of the sample.
    disks = [occulter.darkness for occulter in found if occulter.is_disk]
    return [o for o in found if o.is_disk or not disks or o.darkness > 0.7 * np.median(disks)]


def _has_contrast(frame: _Frame, proposal: Proposal) -> bool:
    """A quick, lenient look at the binned copy, which most proposals fail."""
    points = (proposal.points + 0.5) / frame.binning - 0.5
    inner, outer = (
        scipy.ndimage.map_coordinates(
            frame.binned, (points + reach * proposal.normals).T, order=1, mode="nearest"
        )
        for reach in (-2.5, 2.5)
    )
    return bool(len(points) > 8 and np.mean(outer > 1.5 * inner) >= _SHARP_SHARE[proposal.kind])


def _examine(frame: _Frame, proposal: Proposal) -> _Occulter | None:
    edge = trace_edge(frame.full, proposal.points, proposal.normals, 2 + 1.5 * frame.binning)
    sharp = edge.outer + frame.pedestal > _CONTRAST * (edge.inner.clip(0) + frame.pedestal)
    if sharp.mean() < _SHARP_SHARE[proposal.kind] or sharp.sum() < 8 or edge.width > _WIDEST_BLUR:
        return None
    outline, is_disk = _fit_outline(frame, proposal, edge, sharp)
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
    if (
        lit / shadow < (_DISK_DARKNESS if is_disk else _DARKNESS)
        or brightest < 0.1 * mean  # an edge within the sky, such as a field stop's
        or (proposal.kind == "arc" and shadow > mean)  # the Sun's disk, within its bright limb
        or not (is_disk or outline.fill(frame.full.shape, 2 * margin)[1].any())  # a crack
        or (holes := _holes(frame, outline, margin, brightest / _CONTRAST)) is None
    ):
        return None
    for y, x in holes:
        reach = margin + 2 * frame.binning
        rows, columns = np.ogrid[box]
        mask &= (abs(rows - y) > reach) | (abs(columns - x) > reach)
    return _Occulter(outline, box, mask, is_disk, float(lit / shadow))


def _fit_outline(
    frame: _Frame, proposal: Proposal, edge: Edge, sharp: Mask
) -> tuple[Outline | None, bool]:
    """Lines, a circle or else the hull of the edge, and whether the shape is nearly round."""
    points, normals = edge.points[sharp], edge.normals[sharp]
    if proposal.kind == "strip" and (lines := fit_lines(points, normals)):
        return lines, False
    close = np.ones(len(points), bool)
    for _ in range(3):
        circle = fit_circle(points[close])
        misses = np.abs(np.hypot(*(points - circle[:2]).T) - circle[2])
        close = misses <= 3 * np.median(misses)
    bulges = ((points - circle[:2]) * normals).sum(1).mean() > 0
    miss = np.quantile(misses, 0.75) if bulges else np.inf
    # A short arc may be a rounded corner, so it must be as dark as any other shape.
    is_disk = bool(miss < 0.3 + 0.06 * circle[2] and np.hypot(*normals.mean(0)) < 0.35)
    is_disk &= bool(sharp.mean() > 0.75)
    if miss < (1.0 if proposal.kind == "arc" else 0.5) + 0.003 * circle[2]:
        return Outline.of_circle(circle), is_disk
    if proposal.kind != "blob":
        return None, False
    # A dim patch of the scene draws a ray's point outward, and the hull would follow it.
    moved = ((points - proposal.points[sharp]) * normals).sum(1)
    excess = (moved - scipy.ndimage.median_filter(moved, 7, mode="nearest")).clip(0)
    to_border = np.minimum(points, frame.full.shape - points).min(1)
    at_border = to_border < 6 * frame.binning + np.hypot(*np.diff(points, axis=0).T).min() * 2
    hull = Outline.of_hull(points - excess[:, None] * normals, normals, at_border)
    return hull if len(hull.offsets) else None, is_disk


def _holes(frame: _Frame, outline: Outline, margin: float, limit: float) -> Floats | None:
    """The lit places inside an outline, such as a pinhole, or None if there are many."""
    box, deep = outline.fill(frame.binned.shape, margin + frame.binning - 1, frame.binning)
    lit = np.argwhere(deep & (frame.binned[box] > limit))
    if len(lit) > 0.01 * deep.sum():
        return None
    return (lit + np.array([part.start or 0 for part in box]) + 0.5) * frame.binning - 0.5
