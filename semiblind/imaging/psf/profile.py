"""Radial summaries of a kernel, with their error bands."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from semiblind._arrays import as_tensor
from semiblind._errors import InputError
from semiblind._pickles import stable_name

_RINGS = 80


@stable_name
@dataclass(frozen=True)
class Curve:
    """A quantity against the radius in pixels. `stderr` is None if the PSF has no covariance."""

    radius: NDArray[np.float64]
    value: NDArray[np.float64]
    stderr: NDArray[np.float64] | None


def radial_profile(kernel: Tensor, errors: Iterable[Tensor] | None) -> Curve:
    """The mean over rings of logarithmic width, leaving out the centre."""
    distance = _distances(kernel)
    ring = np.searchsorted(np.r_[0, _default_radii(distance)], distance)
    counts = np.bincount(ring)
    used = 1 + np.flatnonzero(counts[1:])

    def mean(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.bincount(ring, values)[used] / counts[used]

    return _curve(mean(distance), mean, kernel, errors)


def enclosed_energy(kernel: Tensor, errors: Iterable[Tensor] | None, radii: Any) -> Curve:
    """The sum over the pixels whose centres are within each radius."""
    distance = _distances(kernel)
    if radii is None:
        radii = _default_radii(distance)
    radii = as_tensor(radii, "radii", torch.float64, "cpu").detach().numpy().reshape(-1)
    if not (radii >= 0).all():
        raise InputError(f"radii is {radii.tolist()}; give distances of zero or more, in pixels.")
    edges, order = np.unique(radii, return_inverse=True)
    ring = np.searchsorted(edges, distance)

    def within(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.bincount(ring, values, len(edges)).cumsum()[order]

    return _curve(radii, within, kernel, errors)


def _curve(
    radius: NDArray[np.float64],
    summary: Callable[[NDArray[np.float64]], NDArray[np.float64]],
    kernel: Tensor,
    errors: Iterable[Tensor] | None,
) -> Curve:
    """A summary is linear in the kernel, so independent errors add in squares."""

    def summarise(values: Tensor) -> NDArray[np.float64]:
        return summary(values.detach().cpu().double().numpy().reshape(-1))

    stderr = None if errors is None else np.linalg.norm([summarise(e) for e in errors], axis=0)
    return Curve(radius, summarise(kernel), stderr)


def _distances(kernel: Tensor) -> NDArray[np.float64]:
    axes = np.ix_(*(np.arange(n) - n // 2 for n in kernel.shape))
    return np.sqrt(sum(axis**2 for axis in axes)).reshape(-1)


def _default_radii(distance: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.geomspace(1, max(distance.max(), 1), _RINGS)
