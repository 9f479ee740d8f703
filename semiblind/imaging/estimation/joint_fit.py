"""The optimisation behind `estimate_psf`: the Newton loop on the PSF and the scenes together."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur
from semiblind.imaging.deconvolution import Restored, Restorer
from semiblind.imaging.estimation.blur_model import BlurModel
from semiblind.imaging.estimation.objective import Objective
from semiblind.imaging.estimation.start import NEAR_THE_ANSWER, Callback, Start, find_start
from semiblind.imaging.sensor import dilate
from semiblind.optim import (
    Box,
    Iteration,
    MixedStep,
    NewtonAdjustment,
    NewtonSystem,
    Options,
    Problem,
    Result,
    Step,
    minimize,
)

_RESOLUTION = 5e-3  # in variances of the noise: a step of 0.1 standard errors


@dataclass(frozen=True)
class Solution:
    """The Newton loop's result, its problem, the pixels that count, and the offset or zero."""

    result: Result
    problem: Problem
    used: Tensor
    offset: float
    start_history: tuple[Iteration, ...]


@dataclass(frozen=True)
class OccultedFrames:
    """Frames and the settings for fitting a PSF to any dark mask of theirs.

    Attributes:
        objective: The frames, their loss and the penalty.
        model: The blur.
        strict: Keep z ≥ 0, as the paper does. On a dark sky the fit then shrinks the wings to let
            the clipped noise through, and even a lowered bound lets a speck of dust steer it.
        max_iterations: The most Newton steps.
    """

    objective: Objective
    model: BlurModel
    strict: bool
    max_iterations: int

    def solve(self, dark: Tensor, callback: Callback = None) -> Solution:
        """Fit the PSF and the scenes, which are zero where `dark`."""
        used = self.usable(dark)
        start = find_start(self.objective, self.model, used, callback)
        problem = self._problem(dark, used, start)
        options = Options(
            max_iterations=self.max_iterations,
            tolerance=1e-5,
            absolute_tolerance=_RESOLUTION * start.effective_noise**2,
            damping=NEAR_THE_ANSWER,
            backtrack=0.4,
        )
        # A long step in a weak parameter leaves the curved valley in which z fits the lit pixels.
        adjust = NewtonAdjustment(self._step)
        result = minimize(
            problem,
            start.y,
            start.scene,
            step=self._step,
            adjust=adjust,
            options=options,
            callback=callback,
        )
        offset = float(result.y[-1]) if self.model.parameters.has_offset else 0.0
        return Solution(result, problem, used, offset, start.history)

    def images(self, solution: Solution, dark: Tensor) -> Restored:
        """The nonnegative scenes for the fitted PSF."""
        observed, fitted = self.objective.observed, self.model(solution.result.y)
        if fitted.offset is not None:
            data, background = observed.data - fitted.offset, observed.background + fitted.offset
            observed = replace(observed, data=data, background=background)
        restorer = Restorer(Blur(fitted.grid, fitted.transfer), self.objective.sensor)
        size = self.model.batch
        parts = [
            restorer.solve(observed[rows], dark[rows], solution.result.z[rows])
            for rows in (slice(start, start + size) for start in range(0, len(dark), size))
        ]
        images, strengths, converged = zip(*parts, strict=True)
        return Restored(torch.cat(images), torch.cat(strengths), all(converged))

    def usable(self, dark: Tensor) -> Tensor:
        """The dark pixels that are neither bad nor next to a lit one whose light is a guess."""
        filled = self.objective.observed.filled
        return dark if filled is None else dark & ~filled & ~dilate(filled & ~dark)

    def can_fit(self, dark: Tensor) -> bool:
        """Whether a mask has more usable pixels than there are parameters."""
        return int(self.usable(dark).count_nonzero()) > len(self.model.parameters.names) + 1

    def _problem(self, dark: Tensor, used: Tensor, start: Start) -> Problem:
        observed = self.objective.observed
        lowest = 0.0 if self.strict else torch.where(dark, 0.0, -math.inf)
        # The error of CG's first guess must stay below the noise, or it hides weak parameters.
        refinements = (start.noise < 1e-3) + (start.noise < 1e-5)
        return Problem(
            replace(self.model, refinements=refinements),
            observed.data,
            loss=self.objective.loss(start.noise),
            weights=None if observed.filled is None else (used | ~dark).to(observed.data.dtype),
            y_bounds=self.model.parameters.bounds,
            z_bounds=Box(lowest, torch.where(dark, 0.0, math.inf)),
            y_penalty=self.objective.penalty(start.effective_noise),
        )

    def _step(self, system: NewtonSystem) -> Step:
        """The mixed solver, with CG as loose as the kernel allows."""
        sharp = isinstance(blur := system.point.operator, Blur) and blur.sharp
        tolerance = 0.1 if sharp and len(system.point.y) else 1e-3
        batch, store = self.model.batch, self.model.keep
        step = MixedStep(
            tolerance=tolerance, max_iterations=300, batch=batch, store=store, correct=True
        )
        return step(system)
