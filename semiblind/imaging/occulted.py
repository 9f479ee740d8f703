"""The optimisation behind `estimate_psf`: a start from the dark pixels, then the Newton loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from semiblind._errors import InputError
from semiblind.imaging.blur import Blur, is_sharp
from semiblind.imaging.model import BlurModel
from semiblind.imaging.pixels import dilate, noise_level
from semiblind.imaging.restore import Restorer
from semiblind.imaging.sensor import Observed, Sensor
from semiblind.imaging.start import DarkModel
from semiblind.optim import (
    Box,
    Damping,
    HuberLoss,
    Iteration,
    Loss,
    MixedStep,
    NewtonAdjustment,
    Options,
    Problem,
    Result,
    minimize,
)

Callback = Callable[[Iteration], object] | None

_SLACK = 5.0  # noise widths by which z may be negative while the PSF is fitted
_RESOLUTION = 2e-3  # in variances of the noise: a step of 0.06 standard errors
_LEAST_NOISE = 1e-7  # of the mean brightness; sets the tolerances when there is none
_LEAST_COUNTS = 0.5  # the least variance of a pixel, so that empty ones do not outweigh the rest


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
        step: The step solver.
        strict: Keep z ≥ 0, as the paper does. That biases the wings where the sky is dark.
        smoothness: The weight of the penalty on the differences of the exponents.
        max_iterations: The most Newton steps.
    """

    observed: Observed
    sensor: Sensor
    model: BlurModel
    step: MixedStep
    strict: bool
    smoothness: float
    max_iterations: int

    def solve(self, dark: Tensor, callback: Callback = None) -> Solution:
        """Fit the PSF and the scenes, which are zero where `dark`."""
        used = self.usable(dark)
        y, scene, noise, start_history = self._start(used, callback)
        operator = self.model(y)
        model = replace(self.model, sharp=is_sharp(operator.transfer))
        problem = Problem(
            model,
            self.observed.data,
            loss=self._loss(noise),
            weights=None if self.observed.filled is None else (used | ~dark).to(scene.dtype),
            y_bounds=model.parameters.bounds,
            z_bounds=Box(
                torch.where(dark, 0, self._lowest(noise * operator.amplification)),
                torch.where(dark, 0, scene.new_full((), math.inf)),
            ),
            y_penalty=self._penalty(noise),
        )
        options = Options(
            max_iterations=self.max_iterations,
            tolerance=0,
            absolute_tolerance=_RESOLUTION * noise**2,
            damping=Damping(initial=1e-9, grow=100),
        )
        del operator
        # A long step in a weak parameter leaves the curved valley in which z fits the lit pixels.
        step = self.step if model.sharp else replace(self.step, tolerance=1e-3, max_iterations=500)
        adjust = NewtonAdjustment(replace(step, tolerance=step.tolerance / 100))
        result = minimize(
            problem, y, scene, step=step, adjust=adjust, options=options, callback=callback
        )
        return Solution(result, problem, used, start_history)

    def images(self, solution: Solution, dark: Tensor) -> tuple[Tensor, bool]:
        """The nonnegative scenes for the fitted PSF, and whether they all converged."""
        observed, fitted = self.observed, self.model(solution.result.y)
        if fitted.offset is not None:
            data, background = observed.data - fitted.offset, observed.background + fitted.offset
            observed = replace(observed, data=data, background=background)
        blur = Blur(fitted.grid, fitted.transfer, sharp=is_sharp(fitted.transfer))
        restorer, size = Restorer(blur, self.sensor), self.model.batch
        parts = [
            restorer.solve(observed[rows], dark[rows], solution.result.z[rows])
            for rows in (slice(start, start + size) for start in range(0, len(dark), size))
        ]
        return torch.cat([part.images for part in parts]), all(part.converged for part in parts)

    def usable(self, dark: Tensor) -> Tensor:
        """The dark pixels that are neither bad nor next to a lit one whose light is a guess."""
        filled = self.observed.filled
        used = dark if filled is None else dark & ~filled & ~dilate(filled & ~dark)
        count, needed = int(used.count_nonzero()), len(self.model.parameters.names) + 2
        if count < needed:
            raise InputError(
                f"The dark mask has {count} usable pixels, too few for {needed - 2} parameters; "
                f"enlarge it, add frames, or freeze parameters."
            )
        return used

    def _start(
        self, used: Tensor, callback: Callback
    ) -> tuple[Tensor, Tensor, float, tuple[Iteration, ...]]:
        """A first y and z, and the noise. Each depends on the other, so this may take rounds."""
        data, parameters = self.observed.data, self.model.parameters
        pixels = [mask.flatten().nonzero()[:, 0] for mask in used]
        dark_model = DarkModel(self.model, data, pixels)
        measured, y = dark_model.select(data), parameters.start
        noise = self._noise(float(noise_level(data, used)))
        damping, history = Damping(shrink=100), []
        for _ in range(3):
            loss = self._loss(noise, dark_model)
            problem = Problem(
                dark_model,
                measured,
                loss=loss,
                y_bounds=parameters.bounds,
                y_penalty=self._penalty(noise),
            )
            options = Options(
                max_iterations=30,
                tolerance=0.1 / measured.numel(),
                absolute_tolerance=dark_model.resolution,
                damping=damping,
            )
            result = minimize(
                problem, y, measured[:, :0], step=MixedStep(), options=options, callback=callback
            )
            history += result.history
            previous, noise = noise, self._noise(_scatter(loss, result.mean, measured))
            y, damping = result.y, Damping(initial=1e-9, grow=100)
            if 0.5 < noise / previous < 1.5:
                break
        return y, dark_model(y).scene, noise, tuple(history)

    def _noise(self, estimate: float) -> float:
        """The width of a residual of unit weight: the user's, else the estimate."""
        if self.sensor.noise is not None:
            estimate = self.sensor.noise / float(self.observed.scale)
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

    def _lowest(self, noise: Tensor) -> Tensor:
        """The bound on z. At zero, the fit would shrink the wings to let clipped noise through."""
        if self.strict:
            return torch.zeros_like(noise)
        if self.sensor.loss == "poisson":
            observed = self.observed
            noise = (
                noise * (observed.data.clamp(min=0) + observed.background + observed.count).sqrt()
            )
        return -_SLACK * noise


def _scatter(loss: Loss, mean: Tensor, data: Tensor) -> float:
    """The width of the residuals at unit weight; one that ignores outliers if the loss does."""
    if isinstance(loss, HuberLoss):
        return float((mean - data).abs().median()) / 0.6745
    return float((loss.weight(mean, data) * (mean - data).square()).mean().sqrt())
