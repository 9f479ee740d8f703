"""The optimisation behind `estimate_psf`: a start from the dark pixels, then the Newton loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur
from semiblind.imaging.model import BlurModel
from semiblind.imaging.pixels import dilate, noise_level
from semiblind.imaging.residuals import patchiness, scatter
from semiblind.imaging.restore import Restorer
from semiblind.imaging.sensor import Observed, Sensor
from semiblind.imaging.start import DarkModel, DarkPixels
from semiblind.optim import (
    Box,
    Damping,
    Iteration,
    Loss,
    MixedStep,
    NewtonAdjustment,
    NewtonSystem,
    Options,
    Problem,
    Result,
    Step,
    minimize,
)

Callback = Callable[[Iteration], object] | None

_NEAR_THE_ANSWER = Damping(initial=1e-9, grow=100)
_ROUNDS = 6
_RESOLUTION = 5e-3  # in variances of the noise: a step of 0.1 standard errors
_LEAST_NOISE = 1e-7  # of the mean brightness; sets the tolerances when there is none
_LEAST_COUNTS = 0.5  # the least variance of a pixel, so that empty ones do not outweigh the rest


class _Start(NamedTuple):
    """A first y and z. The effective noise is the white noise that would mislead as much."""

    y: Tensor
    scene: Tensor
    noise: float
    effective_noise: float
    history: tuple[Iteration, ...]


@dataclass(frozen=True)
class Solution:
    """The Newton loop's result, with the problem that it solved and the pixels that count."""

    result: Result
    problem: Problem
    used: Tensor
    start_history: tuple[Iteration, ...]


@dataclass(frozen=True)
class OccultedFrames:
    """Frames and the settings for fitting a PSF to any dark mask of theirs.

    Attributes:
        observed: The frames.
        sensor: Their noise model.
        model: The blur.
        strict: Keep z ≥ 0, as the paper does. On a dark sky the fit then shrinks the wings to let
            the clipped noise through, and even a lowered bound lets a speck of dust steer it.
        smoothness: The weight of the penalty on the differences of the exponents.
        max_iterations: The most Newton steps.
    """

    observed: Observed
    sensor: Sensor
    model: BlurModel
    strict: bool
    smoothness: float
    max_iterations: int

    def solve(self, dark: Tensor, callback: Callback = None) -> Solution:
        """Fit the PSF and the scenes, which are zero where `dark`."""
        used = self.usable(dark)
        y, scene, noise, effective_noise, start_history = self._start(used, callback)
        problem = Problem(
            # The error of CG's first guess must stay below the noise; see `Blur`.
            replace(self.model, refinements=(noise < 1e-3) + (noise < 1e-5)),
            self.observed.data,
            loss=self._loss(noise),
            weights=None if self.observed.filled is None else (used | ~dark).to(scene.dtype),
            y_bounds=self.model.parameters.bounds,
            z_bounds=Box(
                0.0 if self.strict else torch.where(dark, 0.0, -math.inf),
                torch.where(dark, 0.0, math.inf),
            ),
            y_penalty=self._penalty(effective_noise),
        )
        options = Options(
            max_iterations=self.max_iterations,
            tolerance=1e-5,
            absolute_tolerance=_RESOLUTION * effective_noise**2,
            damping=_NEAR_THE_ANSWER,
            backtrack=0.4,
        )
        # A long step in a weak parameter leaves the curved valley in which z fits the lit pixels.
        adjust = NewtonAdjustment(self._step)
        result = minimize(
            problem, y, scene, step=self._step, adjust=adjust, options=options, callback=callback
        )
        return Solution(result, problem, used, start_history)

    def images(self, solution: Solution, dark: Tensor) -> tuple[Tensor, bool]:
        """The nonnegative scenes for the fitted PSF, and whether they all converged."""
        observed, fitted = self.observed, self.model(solution.result.y)
        if fitted.offset is not None:
            data, background = observed.data - fitted.offset, observed.background + fitted.offset
            observed = replace(observed, data=data, background=background)
        blur = Blur(fitted.grid, fitted.transfer)
        restorer, size = Restorer(blur, self.sensor), self.model.batch
        parts = [
            restorer.solve(observed[rows], dark[rows], solution.result.z[rows])
            for rows in (slice(start, start + size) for start in range(0, len(dark), size))
        ]
        return torch.cat([part.images for part in parts]), all(part.converged for part in parts)

    def usable(self, dark: Tensor) -> Tensor:
        """The dark pixels that are neither bad nor next to a lit one whose light is a guess."""
        filled = self.observed.filled
        return dark if filled is None else dark & ~filled & ~dilate(filled & ~dark)

    def can_fit(self, dark: Tensor) -> bool:
        """Whether a mask has more usable pixels than there are parameters."""
        return int(self.usable(dark).count_nonzero()) > len(self.model.parameters.names) + 1

    def _step(self, system: NewtonSystem) -> Step:
        """The mixed solver, with CG as loose as the kernel allows."""
        sharp = isinstance(blur := system.point.operator, Blur) and blur.sharp
        tolerance = 0.1 if sharp and len(system.point.y) else 1e-3
        batch, store = self.model.batch, self.model.keep
        return MixedStep(
            tolerance=tolerance, max_iterations=300, batch=batch, store=store, correct=True
        )(system)

    def _start(self, used: Tensor, callback: Callback) -> _Start:
        """Fit the dark pixels alone. The noise sets the penalty, and the fit shows the noise."""
        data, parameters = self.observed.data, self.model.parameters
        model = DarkModel(self.model, data, DarkPixels.of(used))
        measured, noise = model.select(data), self._noise(float(noise_level(data, used)))
        start = _Start(parameters.start, data, noise, noise, ())
        for _ in range(_ROUNDS):
            loss = self._loss(start.noise, model)
            penalty = self._penalty(start.effective_noise)
            problem = Problem(
                model, measured, loss=loss, y_bounds=parameters.bounds, y_penalty=penalty
            )
            options = Options(
                max_iterations=12,
                tolerance=1 / measured.numel(),  # half the variance of the noise
                absolute_tolerance=max(model.resolution, start.effective_noise**2 / 10),
                damping=_NEAR_THE_ANSWER if start.history else Damping(shrink=100),
                backtrack=0.4,
            )
            result = minimize(
                problem,
                start.y,
                measured[:, :0],
                step=MixedStep(correct=bool(start.history)),
                options=options,
                callback=callback,
            )
            scene, noise = model(result.y).scene, scatter(loss, result.mean, measured)
            effective = self._noise(noise, math.sqrt(patchiness(scene, used).inflation))
            ratio = effective / start.effective_noise
            unseen = penalty is None or (penalty @ result.y).square().sum() < 2 * model.resolution
            settled = result.iterations < 12 and ratio < 1.5 and (ratio > 0.5 or bool(unseen))
            start = _Start(
                result.y, scene, self._noise(noise), effective, start.history + result.history
            )
            if model.capped and not self.model(result.y).sharp:
                model = replace(model, capped=False)
            elif settled:
                break
        return start

    def _noise(self, estimate: float, factor: float = 1.0) -> float:
        """The width of a residual of unit weight: the user's, else the estimate."""
        if self.sensor.noise is not None:
            estimate = self.sensor.noise / float(self.observed.scale)
        estimate *= factor
        return max(estimate, _LEAST_NOISE, 4 * torch.finfo(self.observed.data.dtype).eps)

    def _loss(self, noise: float, dark_model: DarkModel | None = None) -> Loss:
        observed = self.observed
        if dark_model is not None and torch.as_tensor(observed.background).ndim:
            background = observed.data.new_zeros(()) + observed.background
            observed = replace(observed, background=dark_model.select(background))
        return observed.loss(self.sensor.loss, noise, least_counts=_LEAST_COUNTS)

    def _penalty(self, noise: float) -> Tensor | None:
        roughness = self.model.parameters.roughness()
        return None if roughness is None else self.smoothness * noise * roughness
