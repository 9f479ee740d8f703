"""The terms of a PSF fit's objective. They depend on the noise, which the fit itself reveals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from semiblind.imaging.estimation.parameters import Parameters
from semiblind.imaging.sensor import Observed, Sensor
from semiblind.optim import Loss

_LEAST_NOISE = 1e-7  # of the mean brightness; sets the tolerances when there is none
_LEAST_COUNTS = 0.5  # the least variance of a pixel, so that empty ones do not outweigh the rest


@dataclass(frozen=True)
class Objective:
    """The frames, their noise model, the unknowns, and the weight of the smoothness penalty."""

    observed: Observed
    sensor: Sensor
    parameters: Parameters
    smoothness: float

    def noise(self, estimate: float, inflation: float = 1.0) -> float:
        """The width of a residual of unit weight, or of white noise that would mislead as much."""
        if self.sensor.noise is not None:
            estimate = self.sensor.noise / float(self.observed.scale)
        rounding = 4 * torch.finfo(self.observed.data.dtype).eps
        return max(estimate * inflation**0.5, _LEAST_NOISE, rounding)

    def loss(self, noise: float, select: Callable[[Tensor], Tensor] | None = None) -> Loss:
        """The loss on the frames, or on the pixels that `select` takes from them."""
        observed, background = self.observed, self.observed.background
        if select is not None and isinstance(background, Tensor) and background.ndim:
            observed = replace(observed, background=select(background))
        return observed.loss(self.sensor.loss, noise, least_counts=_LEAST_COUNTS)

    def penalty(self, noise: float) -> Tensor | None:
        """The matrix R of the penalty on y. In proportion to the noise, it is a fixed prior."""
        roughness = self.parameters.roughness()
        return None if roughness is None else self.smoothness * noise * roughness
