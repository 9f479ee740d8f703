"""Nonnegative deconvolution of prepared frames: the Newton loop with an empty y."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur
from semiblind.imaging.penalty import GradientPenalty, cross_validate, gradient_power
from semiblind.imaging.pixels import noise_level
from semiblind.imaging.sensor import Observed, Sensor
from semiblind.optim import Box, Damping, Loss, MixedStep, Options, Problem, minimize
from semiblind.optim.host import total
from semiblind.optim.implicit import differentiable_z

_LEAST_COUNTS = 1e-3  # keeps the Poisson weight finite where nothing shines
_BOOST_LIMIT = 2e-3  # a preconditioner that boosts weak frequencies more fights the bound z ≥ 0


class Restored(NamedTuple):
    """Images in the data's units, and the strength of the penalty on each."""

    images: Tensor
    strength: Tensor
    converged: bool


@dataclass(frozen=True)
class Restorer:
    """Deconvolves batches of one shape with one kernel. `deconvolve` documents the settings."""

    blur: Blur
    sensor: Sensor
    regularization: float | None = None
    tolerance: float | None = None
    max_iterations: int = 200

    @property
    def is_penalised(self) -> bool:
        return not self.blur.sharp if self.regularization is None else self.regularization > 0

    def solve(
        self, observed: Observed, dark: Tensor | None = None, start: Tensor | None = None
    ) -> Restored:
        """Find the scenes, which are zero where `dark`. They keep their place in autograd."""
        data = observed.data
        tracked = data.requires_grad or self.blur.transfer.requires_grad
        tolerance = self.tolerance or self._default_tolerance(data.dtype, tracked)
        strength = self._strength(data)
        blur, penalty = self.blur, None
        if self.is_penalised:
            blur, penalty, start = self._penalise(observed, strength)
        elif start is None:
            start = self._inverse(data, tolerance)
        problem = Problem(
            lambda _: blur,
            data,
            loss=self._loss(observed),
            # The penalty can bridge bad pixels; without one they keep their filled-in values.
            weights=None if penalty is None or observed.filled is None else ~observed.filled * 1.0,
            z_bounds=Box(0.0, math.inf if dark is None else torch.where(dark, 0.0, math.inf)),
            z_penalty=penalty,
        )
        energy = total(data.square() * problem.weight(data)) / len(data)
        options = Options(
            max_iterations=self.max_iterations,
            tolerance=tolerance if self.is_penalised else 0,
            absolute_tolerance=tolerance**2 * energy / 2,
            damping=Damping(initial=0),
        )
        if tolerance < 1e-10:
            step = MixedStep(tolerance=1e-8, max_iterations=1000)
        else:
            step = MixedStep() if blur.sharp else MixedStep(tolerance=0.1, max_iterations=30)
        result = minimize(problem, torch.empty(0), start, step=step, options=options)
        images = result.z
        if tracked and torch.is_grad_enabled():
            images = differentiable_z(problem, result.y, result.z, tolerance=tolerance)
        return Restored(images, strength, result.converged)

    def _default_tolerance(self, dtype: torch.dtype, tracked: bool) -> float:
        if dtype == torch.float64 and tracked:
            return 1e-13  # finite differences of the result must match its gradient
        return 1e-9 if dtype == torch.float64 and not self.is_penalised else 5e-6

    def _strength(self, data: Tensor) -> Tensor:
        if self.is_penalised and self.regularization is None:
            return cross_validate(self.blur, data)
        return data.new_full((len(data),), self.regularization or 0.0)

    @torch.no_grad()
    def _inverse(self, data: Tensor, tolerance: float) -> Tensor:
        """The unconstrained solution. Each correction for the edges gains about three digits."""
        corrections = math.ceil(-math.log10(tolerance) / 3) - 1
        return self.blur.invert(data, corrections) if self.blur.sharp else data

    def _penalise(
        self, observed: Observed, strength: Tensor
    ) -> tuple[Blur, GradientPenalty, Tensor]:
        """The blur with a preconditioner to suit, the penalty, and a Wiener filter's estimate."""
        blur, data = self.blur, observed.data
        strength = strength.view(-1, *[1] * (data.ndim - 1))
        smoothing = strength * gradient_power(blur)
        power = (blur.transfer * blur.transfer.conj()).real
        pilot = blur.grid.convolve(data, blur.transfer.conj() / (power + smoothing))
        if self.sensor.loss == "poisson":  # its weights are one over the mean
            level = (data + observed.background).flatten(1).mean(1).view(strength.shape)
            strength = strength / level.maximum(_LEAST_COUNTS * observed.count)
        blur = Blur(blur.grid, blur.transfer, floor=smoothing + _BOOST_LIMIT)
        return blur, GradientPenalty.adapted(strength, pilot), pilot.detach()

    def _loss(self, observed: Observed) -> Loss:
        data = observed.data
        noise: Tensor | float = 0.0
        if self.sensor.noise is not None:
            noise = (self.sensor.noise / observed.scale).clamp(min=1e-4)
        elif self.sensor.loss == "huber":
            noise = noise_level(data).clamp(min=1e-4).view(-1, *[1] * (data.ndim - 1))
        return observed.loss(self.sensor.loss, noise, least_counts=_LEAST_COUNTS)
