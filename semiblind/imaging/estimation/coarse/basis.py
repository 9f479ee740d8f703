"""The wings near one y, as a linear combination of rings.

Write the PSF as α (δ + V), where V is the wings over the core. Only V matters to where the scene is
black. A change of the parameters multiplies each ring of the wings by a number, so

    V(y) ≈ V(y₀) + Σ cₖ(y) φₖ,

exactly so to first order. The frames are convolved with the rings φₖ, which is dear but is done
once. The coefficients c(y) are a tiny function, and autograd gives their derivatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from semiblind.imaging.blur import Band, Filter, Rings
from semiblind.imaging.estimation.parameters import Parameters
from semiblind.imaging.psf import Boundary, Wings
from semiblind.optim.autograd import jacobian_products

_CELLS_IN_A_SECTOR_RADIUS = 6
_BINNED_FROM = 8  # pixels; on a smaller ring, binning would blur the directions into one another
_MUCH, _FAINT = 0.02, 1e-4  # a relative change of a kernel, and its share of the wings


@dataclass(frozen=True)
class Basis:
    """The columns at `y`: the rings, then `angular`, `ellipticity`, `varying` and the offset."""

    parameters: Parameters
    y: Tensor
    frame: tuple[int, ...]
    boundary: Boundary
    like: Tensor

    @cached_property
    def wings(self) -> Wings:
        return self.parameters.wings(self.y)

    @cached_property
    def ratio(self) -> float:
        """The sum of V: the scattered light over the direct."""
        return float(1 / self.wings.values["alpha"] - 1)

    def shape(self, x: Tensor, y: Tensor) -> Tensor:
        """The wings, scaled to sum to 1."""
        return self.wings(x, y) / self._total

    def scattered(self, x: Tensor, y: Tensor) -> Tensor:
        """V."""
        return self.wings(x, y) * (self.ratio / self._total)

    @property
    def count(self) -> int:
        """The columns that are kernels."""
        return len(self._light)

    @cached_property
    def filters(self) -> list[tuple[slice, Filter]]:
        """The kernels of some columns on one level. A column may have a part on several."""
        return [*self._ring_filters(), *self._sector_filters(), *self._ellipse_filters()]

    @cached_property
    def whole(self) -> list[Filter]:
        """The wings as a whole, scaled to sum to 1."""
        rings = Rings.by_octave(self.frame, self.wings.support, self.boundary, self.like)
        return rings.whole(self.shape, points=2 if "angular" in self.wings.values else 1)

    def coefficients(self, y: Tensor) -> Tensor:
        """c(y), which is zero at this basis's own y."""
        then, now = self.parameters.wings(y), self.wings.values
        values, change = then.values, then.log_levels() - self._log_levels
        factors = [change.exp()]
        if self._has_sectors:
            gains = (self._to_angular_radii @ change).exp()[:, None]
            factors.append((gains * (values["angular"].exp() - now["angular"].exp())).flatten())
        if "ellipticity" in now:
            factors.append(values["ellipticity"] - now["ellipticity"])
        weights, ratio = torch.cat(factors), 1 / values["alpha"] - 1
        parts = [weights * (ratio / (weights @ self._light)) - self._own_coefficients]
        if "varying" in now:
            parts.append(ratio * (values["varying"] - now["varying"]))
        if self.parameters.has_offset:
            parts.append(y[-1:] - self.y[-1:])
        return torch.cat(parts)

    def slopes(self, y: Tensor) -> Tensor:
        """∂c/∂y, with a row for each entry of y."""
        return jacobian_products(self.coefficients, y, torch.eye(len(y), dtype=y.dtype))

    def changes_much(self, y: Tensor) -> bool:
        """Whether the columns at y would differ from these by more than their own error."""
        if not self.ratio:
            return True
        change = self.coefficients(y).abs() / self.ratio
        is_faint = self._light.abs() < _FAINT
        return bool(
            change[: self.count][~is_faint].max() > _MUCH or (change[self.count :] > _MUCH).any()
        )

    def __post_init__(self) -> None:
        # These would otherwise be first computed, and cached, inside autograd's transforms.
        self.coefficients(self.y)

    @cached_property
    def _has_sectors(self) -> bool:
        return self.parameters.fits("angular")

    @cached_property
    def _total(self) -> float:
        return float(self.wings.total())

    @cached_property
    def _log_levels(self) -> Tensor:
        return self.wings.log_levels()

    @cached_property
    def _own_coefficients(self) -> Tensor:
        return (torch.arange(self.count) < len(self._log_levels)).double() * self.ratio

    @cached_property
    def _rings(self) -> Rings:
        wings = self.wings
        radii = wings.breakpoints.tolist()
        return Rings(self.frame, wings.support, self.boundary, self.like, radii, wings.position)

    @cached_property
    def _to_angular_radii(self) -> Tensor:
        radii = self.wings.angular_radii[1:]
        wings = replace(self.wings, values={"beta": self.wings.values["beta"]})
        rings = replace(self._rings, position=wings.position)
        return rings.hats(range(len(rings.radii)), radii, 0 * radii).T

    @cached_property
    def _light(self) -> Tensor:
        """The sum of each kernel."""
        x, y, area = self.wings.nodes()
        parts = [self._rings.hats(range(len(self._rings.radii)), x, y) @ (self.shape(x, y) * area)]
        if self._has_sectors:
            rings = sector_rings(self.wings, self._rings)
            radial = rings.hats(range(1, len(rings.radii)), x, y) * self.wings.smooth(x, y) * area
            parts.append((radial @ sector_hats(self.wings, x, y).T).flatten() / self._total)
        if "ellipticity" in self.wings.values:
            parts.append(self._ellipse_slopes(x, y) @ area)
        return torch.cat(parts)

    def _ring_filters(self) -> Iterator[tuple[slice, Filter]]:
        points = 2 if "angular" in self.wings.values else 1
        for band in self._stretched_bands():
            cut = self._rings.filter(
                band, lambda hats, x, y: hats * self.shape(x, y), points=points
            )
            yield slice(band.rings.start, band.rings.stop), cut

    def _sector_filters(self) -> Iterator[tuple[slice, Filter]]:
        if not self._has_sectors:
            return
        first, count = len(self._log_levels), self.wings.values["angular"].shape[1]
        rings = sector_rings(self.wings, self._rings)
        for row, band in enumerate(single_bands(rings)):
            cut = rings.filter(band, self._sectors, points=2)
            yield slice(first + row * count, first + (row + 1) * count), cut

    def _sectors(self, hat: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return sector_hats(self.wings, x, y) * (hat * self.wings.smooth(x, y) / self._total)

    def _ellipse_filters(self) -> Iterator[tuple[slice, Filter]]:
        for band in self._stretched_bands() if "ellipticity" in self.wings.values else ():
            cut = self._rings.filter(band, lambda h, x, y: h.sum(0) * self._ellipse_slopes(x, y))
            yield slice(self.count - 2, self.count), cut

    def _ellipse_slopes(self, x: Tensor, y: Tensor) -> Tensor:
        def shape(ellipticity: Tensor) -> Tensor:
            values = {**self.wings.values, "ellipticity": ellipticity}
            return replace(self.wings, values=values)(x, y) / self._total

        return jacobian_products(shape, self.wings.values["ellipticity"], torch.eye(2).double())

    def _stretched_bands(self) -> Iterator[Band]:
        """An elliptical ring reaches farther than its radius."""
        e = float(self.wings.values.get("ellipticity", torch.zeros(2)).norm())
        for band in self._rings.bands():
            yield band._replace(radius=band.radius * ((1 + e) / (1 - e)) ** 0.5)


def sector_rings(wings: Wings, rings: Rings) -> Rings:
    """Rings that peak at the radii of `angular`, after one that stays round."""
    return replace(
        rings,
        radii=wings.angular_radii.tolist(),
        position=lambda x, y: wings.angular_position(x, y)[0],
        cells=_CELLS_IN_A_SECTOR_RADIUS,
    )


def single_bands(rings: Rings) -> Iterator[Band]:
    """A band for each ring but the first."""
    ends = [*rings.radii[1:], torch.inf]
    for band in rings.bands():
        binned = replace(band.level, stride=max(band.level.stride, 2))  # sectors are many
        for k in filter(None, band.rings):
            level = binned if rings.radii[k] >= _BINNED_FROM else band.level
            yield Band(level, range(k, k + 1), ends[k])


def sector_hats(wings: Wings, x: Tensor, y: Tensor) -> Tensor:
    """The share that each direction of `angular` has of the light at each offset."""
    count = wings.values["angular"].shape[1]
    sector = wings.angular_position(x, y)[1][None]
    below, hats = sector.floor(), sector.new_zeros(count, *sector.shape[1:])
    hats.scatter_add_(0, below.long() % count, 1 + below - sector)
    return hats.scatter_add_(0, (below.long() + 1) % count, sector - below)
