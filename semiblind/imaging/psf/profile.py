"""Radial summaries of a kernel, with their error bands."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from semiblind._arrays import as_tensor
from semiblind._errors import InputError
from semiblind._pickles import stable_name

Floats = NDArray[np.float64]
_RINGS = 80


@stable_name
@dataclass(frozen=True)
class Curve:
    """A quantity against the radius in pixels. `stderr` is None if the PSF has no covariance."""

    radius: NDArray[np.float64]
    value: NDArray[np.float64]
    stderr: NDArray[np.float64] | None


class RingLight(NamedTuple):
    """Sums over the rings up to each of some radii, and over what lies beyond the last.

    Attributes:
        pixels: The number of pixels.
        distance: The sum of their distances from the centre.
        light: The sum of the kernel.
        errors: A row of changes in `light` for each independent error of one standard deviation.
    """

    pixels: Floats
    distance: Floats
    light: Floats
    errors: Floats | None


RingSums = Callable[[Floats], RingLight]


def radial_profile(ring_light: RingSums, support: Sequence[int]) -> Curve:
    """The mean over rings of logarithmic width, leaving out the centre."""
    rings = ring_light(np.r_[0, _default_radii(support)])
    used = 1 + np.flatnonzero(rings.pixels[1:])

    def mean(sums: Floats) -> Floats:
        return sums[..., used] / rings.pixels[used]

    return _curve(mean(rings.distance), mean, rings)


def enclosed_energy(ring_light: RingSums, support: Sequence[int], radii: Any) -> Curve:
    """The sum over the pixels whose centres are within each radius."""
    if radii is None:
        radii = _default_radii(support)
    radii = as_tensor(radii, "radii", torch.float64, "cpu").detach().numpy().reshape(-1)
    if not (radii >= 0).all():
        raise InputError(f"radii is {radii.tolist()}; give distances of zero or more, in pixels.")
    edges, order = np.unique(radii, return_inverse=True)
    return _curve(radii, lambda sums: sums.cumsum(-1)[..., order], ring_light(edges))


def sum_pixels(kernel: Tensor, errors: Iterable[Tensor] | None, edges: Floats) -> RingLight:
    """The rings of a kernel, and of its changes along independent errors, pixel by pixel."""
    axes = np.ix_(*(np.arange(n) - n // 2 for n in kernel.shape))
    distance = np.sqrt(sum(axis**2 for axis in axes)).reshape(-1)
    ring = np.searchsorted(edges, distance)

    def sums(values: Any) -> Floats:
        flat = torch.as_tensor(values).detach().cpu().double().numpy().reshape(-1)
        return np.bincount(ring, flat, len(edges) + 1).astype(float)

    changes = None if errors is None else np.array([sums(error) for error in errors])
    return RingLight(sums(np.ones_like(distance)), sums(distance), sums(kernel), changes)


def _curve(radius: Floats, summary: Callable[[Floats], Floats], rings: RingLight) -> Curve:
    """A summary is linear in the kernel, so independent errors add in squares."""
    stderr = None if rings.errors is None else np.linalg.norm(summary(rings.errors), axis=0)
    return Curve(radius, summary(rings.light), stderr)


def _default_radii(support: Sequence[int]) -> Floats:
    corner = np.sqrt(sum((size // 2) ** 2 for size in support))
    return np.geomspace(1, max(corner, 1), _RINGS)
