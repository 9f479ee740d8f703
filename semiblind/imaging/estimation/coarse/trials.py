"""The options that a fit did not use, each as a few linear columns, for trying them cheaply."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from semiblind.imaging.blur import Filter, Level, Rings, without_frame
from semiblind.imaging.estimation.coarse.basis import sector_hats, sector_rings, single_bands
from semiblind.imaging.estimation.coarse.glow import glow_columns, glow_sizes
from semiblind.imaging.estimation.coarse.sweep import Sources, Sweep
from semiblind.imaging.estimation.linear import LinearFit
from semiblind.imaging.estimation.solution import Trial

# The expected size of each option's coefficients: a change in the logarithm of the strength, a
# factor on a sector's light, and the light outside as a share of the frame's mirror image.
_SIZES = {"varying": 0.3, "angular": 1.0, "context": 0.7}
_SECTORS = (4, 36)  # radii, and directions over half a circle
_NEARBY = 0.25  # of the frame's side: the light outside is taken apart at this distance


def make_trials(
    sweep: Sweep, direct: Tensor, fit: LinearFit, names: Collection[str]
) -> dict[str, Trial]:
    """A trial for each named option, from one more pass over the frames."""
    makers = {"varying": sweep.strength_columns}
    if "angular" in names:
        makers["angular"] = partial(_sector_columns, _sector_filters(sweep))
    makers["context"] = partial(_outside_columns, sweep.basis.whole)
    makers = {name: make for name, make in makers.items() if name in names}
    tables = sweep.tabulate(direct, list(makers.values())) if makers else []
    trials = {
        name: Trial(
            table * sweep.basis.ratio, torch.eye(table.shape[1]).double() / _SIZES[name] ** 2
        )
        for name, table in zip(makers, tables, strict=True)
    }
    if "background" in names:
        glow = glow_columns(fit.patches.point, sweep.basis.frame) / (1 + sweep.basis.ratio)
        sizes = list(glow_sizes(sweep.basis.frame, fit.typical_light))[-2]
        trials["background"] = Trial(glow[:, :0], glow[:0, :0], glow, sizes)
    return trials


def _sector_filters(sweep: Sweep) -> list[Filter]:
    """For some radii, pairs of opposite sectors, and the two ways of being lopsided."""
    basis, (radii, directions) = sweep.basis, _SECTORS
    table = torch.zeros(radii, 2 * directions, dtype=torch.float64)
    wings = replace(basis.wings, values={**basis.wings.values, "angular": table})
    rings = sector_rings(
        wings, Rings.by_octave(basis.frame, wings.support, basis.boundary, basis.like)
    )

    def cut(hat: Tensor, x: Tensor, y: Tensor) -> Tensor:
        pairs, angle = sector_hats(wings, x, y).unflatten(0, (2, -1)).sum(0), torch.atan2(y, x)
        return torch.cat([pairs, angle.cos()[None], angle.sin()[None]]) * (hat * basis.shape(x, y))

    return [rings.filter(band, cut) for band in single_bands(replace(rings, cells=4))]


def _sector_columns(filters: Sequence[Filter], sources: Sources) -> Tensor:
    return torch.cat([f.at(sources.pyramid[f.level], sources.points) for f in filters], -1)


def _outside_columns(filters: Sequence[Filter], sources: Sources) -> Tensor:
    """The light from the frame's mirror image beyond each side, nearby and farther off."""
    table = sources.points.new_zeros(*sources.points.shape[:2], 8)
    for part in filters:
        if part.level.stride == 1 < len(filters):
            continue  # it reaches only a few pixels into the frame
        cells = sources.pyramid[part.level]
        for dim, (size, extra) in enumerate(zip(part.level.shape, part.reach, strict=True), 1):
            index = torch.arange(-extra, size + extra, device=cells.device) % (2 * size)
            cells = cells.index_select(dim, index.minimum(2 * size - 1 - index))
        pieces = without_frame(cells[:, None] * _sides(part.level, part.reach, cells), part.reach)
        fields = part.convolve_extended(pieces.flatten(0, 1)).view(
            *pieces.shape[:2], *part.level.shape
        )
        table += part.level.read(fields, sources.points)
    return table


def _sides(level: Level, margins: Sequence[int], like: Tensor) -> Tensor:
    """Eight weights that add up to one outside the frame."""
    rows, columns = level.centres(like, margins)
    (height, width), rows = level.frame, rows[:, None]
    beyond = torch.stack(
        torch.broadcast_tensors(-rows, rows - height + 1, -columns, columns - width + 1)
    )
    beyond = beyond.clamp(min=0)
    distance = beyond.sum(0).clamp(min=1e-3)
    far = (distance / (2 * _NEARBY * max(level.frame))).clamp(max=1)
    return torch.cat([beyond / distance * (1 - far), beyond / distance * far])
