"""Nonnegative deconvolution of prepared frames: the Newton loop with an empty y."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur
from semiblind.imaging.deconvolution.penalty import GradientPenalty, cross_validate, gradient_power
from semiblind.imaging.deconvolution.sharp import solve_to_noise
from semiblind.imaging.sensor import Observed, Sensor, noise_level
from semiblind.optim import Box, Damping, Loss, MixedStep, Options, Problem, minimize
from semiblind.optim.implicit import differentiable_z

_SMALL = 128**2  # pixels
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
        blur, data = self.blur, observed.data
        bounds = Box(0.0, math.inf if dark is None else torch.where(dark, 0.0, math.inf))
        problem = Problem(lambda _: blur, data, loss=self._loss(observed), z_bounds=bounds)
        if self.is_penalised:
            return self._solve_penalised(problem, observed)
        if self._may_stop_at_noise(data):
            result = solve_to_noise(problem, blur, self._options(problem), self._tolerance(data))
            if result is not None:
                return Restored(result.z, data.new_zeros(len(data)), result.converged)
        images, converged = self._minimize(problem, self._inverse(data) if start is None else start)
        return Restored(images, data.new_zeros(len(data)), converged)

    def _solve_penalised(self, problem: Problem, observed: Observed) -> Restored:
        """A Wiener filter gives the start, and the estimate to which the penalty adapts."""
        grid, transfer, data = self.blur.grid, self.blur.transfer, observed.data
        if self.regularization is None:
            strength = cross_validate(self.blur, data)
        else:
            strength = data.new_full((len(data),), self.regularization)
        weight = strength.view(-1, *[1] * (data.ndim - 1))
        smoothing = weight * gradient_power(self.blur)
        pilot = grid.convolve(data, transfer.conj() / (transfer * transfer.conj() + smoothing))
        if self.sensor.loss == "poisson":  # its weights are one over the mean
            level = (data + observed.background).flatten(1).mean(1).view(weight.shape)
            weight = weight / level.maximum(_LEAST_COUNTS * observed.count)
        blur = Blur(grid, transfer, floor=smoothing + _BOOST_LIMIT)
        # The penalty can bridge bad pixels; without one they keep their filled-in values.
        weights = None if observed.filled is None else (~observed.filled).to(data.dtype)
        penalty = GradientPenalty.adapted(weight, pilot)
        problem = replace(problem, model=lambda _: blur, weights=weights, z_penalty=penalty)
        images, converged = self._minimize(problem, pilot.detach())
        return Restored(images, strength, converged)

    def _minimize(self, problem: Problem, start: Tensor) -> tuple[Tensor, bool]:
        data = problem.data
        tolerance = self._tolerance(data)
        step = MixedStep() if self.blur.sharp else MixedStep(tolerance=0.1, max_iterations=30)
        if tolerance < 1e-10:
            step = MixedStep(tolerance=1e-8, max_iterations=1000)
        result = minimize(problem, torch.empty(0), start, step=step, options=self._options(problem))
        if self._is_tracked(data) and torch.is_grad_enabled():
            return differentiable_z(
                problem, result.y, result.z, tolerance=tolerance
            ), result.converged
        return result.z, result.converged

    def _options(self, problem: Problem) -> Options:
        tolerance = self._tolerance(problem.data)
        return Options(
            max_iterations=self.max_iterations,
            tolerance=tolerance if self.is_penalised else 0,
            absolute_tolerance=tolerance**2 * problem.energy / (2 * len(problem.data)),
            damping=Damping(initial=0),
        )

    def _may_stop_at_noise(self, data: Tensor) -> bool:
        """Gradients need the exact minimum, and for a small frame it costs next to nothing."""
        is_large = math.prod(data.shape[1:]) > _SMALL
        tracked = self._is_tracked(data) and torch.is_grad_enabled()
        return self.blur.sharp and is_large and self.tolerance is None and not tracked

    def _is_tracked(self, data: Tensor) -> bool:
        return data.requires_grad or self.blur.transfer.requires_grad

    def _tolerance(self, data: Tensor) -> float:
        if self.tolerance is not None:
            return self.tolerance
        if data.dtype == torch.float64 and self._is_tracked(data):
            return 1e-13  # finite differences of the result must match its gradient
        return 1e-9 if data.dtype == torch.float64 and not self.is_penalised else 5e-6

    @torch.no_grad()
    def _inverse(self, data: Tensor) -> Tensor:
        """The unconstrained solution. Each correction for the edges gains about three digits."""
        corrections = math.ceil(-math.log10(self._tolerance(data)) / 3) - 1
        return self.blur.invert(data, corrections) if self.blur.sharp else data

    def _loss(self, observed: Observed) -> Loss:
        data = observed.data
        noise: Tensor | float = 0.0
        if self.sensor.noise is not None:
            noise = (self.sensor.noise / observed.scale).clamp(min=1e-4)
        elif self.sensor.loss == "huber":
            noise = noise_level(data).clamp(min=1e-4).view(-1, *[1] * (data.ndim - 1))
        return observed.loss(self.sensor.loss, noise, least_counts=_LEAST_COUNTS)
