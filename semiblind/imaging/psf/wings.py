"""The wings of the power-law PSF, as a function of any offset from the centre.

A fit on coarse grids needs the wings between the pixels and far beyond the frame, and it needs
their sum. `Wings` gives their values anywhere, and `Nodes` sums them without visiting every pixel
of a support that may hold tens of millions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

ANGULAR_SHAPE = (6, 72)  # radii, and directions 5° apart
_ROUND_WITHIN = 1 / 128  # of half the diagonal: nearer in, a sector is narrower than a pixel
_LATTICE = 40  # pixels; beyond this radius a sum over pixels is an integral, to about 1e-6
_STEPS_AN_OCTAVE = 16
_STEEPEST = 3.0  # an exponent; light that falls faster is the core's tail, and not stray


@dataclass(frozen=True)
class Wings:
    """The wings at some values of the parameters. They are 1 at the flat radius, if round."""

    support: tuple[int, ...]
    flat_radius: float
    values: Mapping[str, Tensor]

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """Their value at these offsets, which is zero at the centre."""
        smooth = self.smooth(x, y)
        return smooth * self._factor(x, y) if "angular" in self.values else smooth

    @property
    def is_round(self) -> bool:
        return "angular" not in self.values and "ellipticity" not in self.values

    @property
    def log_width(self) -> float:
        """The width of a segment, in the logarithm of the radius."""
        return math.log(self._half_diagonal / self.flat_radius) / len(self.values["beta"])

    @property
    def breakpoints(self) -> Tensor:
        """The radii between which each exponent holds."""
        steps = torch.arange(len(self.values["beta"]) + 1, dtype=torch.float64)
        return self.flat_radius * (self.log_width * steps).exp()

    @property
    def angular_radii(self) -> Tensor:
        """The radius within which the wings are round, then that of each row of `angular`."""
        first = max(self.flat_radius, _ROUND_WITHIN * self._half_diagonal)
        count = len(self.values["angular"]) + 1
        return torch.from_numpy(np.geomspace(first, self._half_diagonal, count))

    def log_levels(self) -> Tensor:
        """The logarithm of the smooth part at each breakpoint."""
        beta = self.values["beta"]
        ones = beta.new_ones(len(beta) + 1, len(beta))
        return (-self.log_width * ones.tril(-1) * beta).sum(1)  # autocast would coarsen a matmul

    def position(self, x: Tensor, y: Tensor) -> Tensor:
        """The radius on a scale that is 0, 1, 2, … at the breakpoints."""
        ellipticity = self.values.get("ellipticity")
        square = x**2 + y**2 if ellipticity is None else _sheared(x, y, ellipticity)
        square = square + ((x == 0) & (y == 0))
        if self.flat_radius > 1:
            square = (square / self.flat_radius**2).clamp(min=1)
        return square.log() / (2 * self.log_width)

    def smooth(self, x: Tensor, y: Tensor) -> Tensor:
        """The wings without their `angular` factor. The end segments go on, as an ellipse needs."""
        beta, position = self.values["beta"], self.position(x, y)
        segment = position.detach().long().clamp(0, len(beta) - 1)
        level, slope = (_look_up(v, segment) for v in (self.log_levels(), beta))
        wings = (level - slope * (self.log_width * (position - segment))).exp()
        return wings.masked_fill((x == 0) & (y == 0), 0)

    def angular_position(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The place among `angular_radii`, and among the directions, counted from x towards y."""
        rows, sectors = self.values["angular"].shape
        first, second = self.angular_radii[:2].tolist()
        row = ((x**2 + y**2) / first**2).clamp(min=1).log() / (2 * math.log(second / first))
        return row.clamp(max=rows), (torch.atan2(y, x) * (sectors / math.tau)) % sectors

    def _factor(self, x: Tensor, y: Tensor) -> Tensor:
        """exp(angular), interpolated linearly."""
        table = self.values["angular"].exp()
        rows, sectors = table.shape
        table = torch.cat([table.new_ones(1, sectors), table])
        table = torch.cat([table, table[:, :1]], 1).flatten()
        row, sector = self.angular_position(x, y)
        i, j = row.long().clamp(max=rows - 1), sector.long().clamp(max=sectors - 1)
        inner, outer = (
            _look_up(table, start).lerp(_look_up(table, start + 1), sector - j)
            for start in (i * (sectors + 1) + j, (i + 1) * (sectors + 1) + j)
        )
        return inner.lerp(outer, row - i)

    def nodes(self, edges: tuple[float, ...] = ()) -> "Nodes":
        """Nodes for sums over the support, none of which straddles one of these radii."""
        sectors = 1 if self.is_round else 2 * ANGULAR_SHAPE[1]
        return _nodes(self.support, sectors, (*self.breakpoints.tolist(), *edges))

    def total(self) -> Tensor:
        """The sum over the support."""
        x, y, area = (part.to(self.values["beta"]) for part in self.nodes())
        return (self(x, y) * area).sum()

    def unmeasured(self) -> tuple[Tensor, Tensor]:
        """Radii, and the share of the light that each would gain if the wings were not held flat.

        They are carried on inward with their first exponent, at the cost of the core, until their
        light has doubled.
        """
        x, y, area = self.nodes()
        radius, alpha = x.hypot(y), self.values["alpha"]
        slope = self.values["beta"][0].clamp(max=_STEEPEST)
        rise = (radius.clamp(1, self.flat_radius) / self.flat_radius) ** -slope - 1
        light = self(x, y) * area
        gains = (1 - alpha) * rise * light / light.sum()
        return radius, gains * ((1 - alpha).minimum(alpha) / gains.sum()).nan_to_num(0).clamp(max=1)

    @property
    def _half_diagonal(self) -> float:
        return math.hypot(*self.support) / 2


class Nodes(NamedTuple):
    """Offsets from the centre, and the number of pixels that each stands for."""

    x: Tensor
    y: Tensor
    area: Tensor


def coverage(offsets: Tensor, size: int, step: float = 1.0) -> Tensor:
    """The share of each cell, `step` pixels wide, that lies within an axis of a support."""
    return ((size / 2 - offsets.abs()) / step + 0.5).clamp(0, 1)


@lru_cache(maxsize=16)
def _nodes(support: tuple[int, ...], sectors: int, edges: tuple[float, ...]) -> Nodes:
    """The pixels near the centre, then Gauss's two-point rule on thin rings, cut into sectors."""
    height, width = support
    reach = _LATTICE if min(support) > 2 * _LATTICE + 1 else _LATTICE * 2
    with torch.inference_mode(False):
        y, x = (torch.arange(-n, n + 1).double() for n in (min(reach, s // 2) for s in support))
        area = coverage(y, height)[:, None] * coverage(x, width)
        area *= x**2 + y[:, None] ** 2 <= reach**2
        near = Nodes(*(v.expand(area.shape)[area > 0] for v in (x, y[:, None], area)))
        if sectors == 1:
            squares, index = (near.x**2 + near.y**2).unique(return_inverse=True)
            near = Nodes(squares.sqrt(), 0 * squares, index.bincount(near.area))
        if (last := math.hypot(*support) / 2) <= reach:
            return near
        first = _equal_area_radius(reach)
        steps = np.geomspace(first, last, 2 + int(_STEPS_AN_OCTAVE * math.log2(last / first)))
        bounds = np.unique(np.r_[steps, edges, height / 2, width / 2].clip(first, last))
        middle, half = (bounds[1:] + bounds[:-1]) / 2, np.diff(bounds) / 2
        radius = np.r_[middle - half / math.sqrt(3), middle + half / math.sqrt(3)][:, None]
        angle = np.linspace(0, math.tau, sectors + 1)
        arcs = np.diff(_arc_within(angle, radius, support)) * radius * np.r_[half, half][:, None]
        angle = (angle[1:] + angle[:-1]) / 2
        far = (radius * np.cos(angle), radius * np.sin(angle), arcs)
        pairs = zip(near, far, strict=True)
        return Nodes(*(torch.cat([a, torch.from_numpy(b[arcs > 0])]) for a, b in pairs))


def _equal_area_radius(reach: int) -> float:
    """The radius of a disk with the area of the pixels within `reach`."""
    rows = np.arange(-reach, reach + 1)
    return math.sqrt((2 * np.sqrt(reach**2 - rows**2).astype(int) + 1).sum() / math.pi)


def _arc_within(angle: np.ndarray, radius: np.ndarray, support: tuple[int, ...]) -> np.ndarray:
    """How much of a circle, from the x axis up to each angle, lies within the support."""
    start = np.arccos((support[1] / 2 / radius).clip(max=1))
    stop = np.maximum(np.arcsin((support[0] / 2 / radius).clip(max=1)), start)
    halves, rest = np.divmod(angle, math.pi)
    rising, falling = rest.clip(start, stop) - start, stop - (math.pi - rest).clip(start, stop)
    return 2 * halves * (stop - start) + rising + falling


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(-1)).view(index.shape)


def _sheared(x: Tensor, y: Tensor, ellipticity: Tensor) -> Tensor:
    """The squared radius of the circle with the same area as the ellipse through each pixel."""
    e1, e2 = ellipticity
    square = e1**2 + e2**2
    return ((1 + square - 2 * e1) * x**2 + (1 + square + 2 * e1) * y**2 - 4 * e2 * x * y) / (
        1 - square
    )
