"""The Newton loop on the PSF and the scenes together, with every pixel and the exact operator."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch

from semiblind.imaging.blur import Blur
from semiblind.imaging.estimation.exact.blur_model import BlurModel
from semiblind.imaging.estimation.exact.start import (
    NEAR_THE_ANSWER,
    Start,
    find_start,
    penalty_root,
)
from semiblind.imaging.estimation.frames import OccultedFrames
from semiblind.imaging.estimation.linear import LinearFit
from semiblind.imaging.estimation.solution import RESOLUTION, Callback, Explained, Fitted, Penalty
from semiblind.optim import (
    Box,
    HuberLoss,
    MixedStep,
    NewtonAdjustment,
    NewtonSystem,
    Options,
    Problem,
    Result,
    Step,
    minimize,
)
from semiblind.optim.steps.mixed import unabsorbed_jacobian


@dataclass(frozen=True)
class JointFit:
    """Frames on the device, and the settings for fitting a PSF to them.

    Attributes:
        frames: The frames.
        model: The blur.
        smoothness: The weight of the penalty on the exponents.
        strict: Keep z ≥ 0, as the paper does. On a dark sky the fit then shrinks the wings to let
            the clipped noise through, and even a lowered bound lets a speck of dust steer it.
        max_iterations: The most Newton steps.
    """

    frames: OccultedFrames
    model: BlurModel
    smoothness: float
    strict: bool
    max_iterations: int

    def solve(self, near: Start | None, callback: Callback) -> Fitted:
        """Fit the PSF and the scenes, from the model's own start or from one `near` the answer."""
        start = find_start(self.frames, self.model, self.smoothness, near, callback)
        problem, parameters = self._problem(start), self.model.parameters
        options = Options(
            max_iterations=self.max_iterations,
            tolerance=1e-5,
            absolute_tolerance=RESOLUTION * start.effective_noise**2,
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
        offset = float(result.y[-1]) if parameters.has_offset else 0.0
        linear = self.frames.pooled(problem.data - result.mean, offset)
        root = penalty_root(parameters, self.smoothness, start.effective_noise)
        return Fitted(
            parameters,
            self.model.grid.boundary,
            result,
            start.history,
            linear,
            partial(self._with_columns, problem, result, linear),
            Penalty(root.T @ root, torch.zeros_like(result.y), start.effective_noise),
            partial(self._explain, problem, result, offset),
            variance=self._variance(problem, result),
        )

    def _problem(self, start: Start) -> Problem:
        frames, observed, dark = self.frames, self.frames.observed, self.frames.dark
        lowest = 0.0 if self.strict else torch.where(dark, 0.0, -math.inf)
        # The error of CG's first guess must stay below the noise, or it hides weak parameters.
        refinements = (start.noise < 1e-3) + (start.noise < 1e-5)
        return Problem(
            replace(self.model, refinements=refinements),
            observed.data,
            loss=frames.loss(start.noise, observed),
            weights=None
            if observed.filled is None
            else (frames.used | ~dark).to(observed.data.dtype),
            y_bounds=self.model.parameters.bounds,
            z_bounds=Box(lowest, torch.where(dark, 0.0, math.inf)),
            y_penalty=penalty_root(self.model.parameters, self.smoothness, start.effective_noise),
        )

    def _step(self, system: NewtonSystem) -> Step:
        return self._solver(system)(system)

    def _solver(self, system: NewtonSystem) -> MixedStep:
        """The mixed solver, with CG as loose as the kernel allows."""
        sharp = isinstance(blur := system.point.operator, Blur) and blur.sharp
        tolerance = 0.1 if sharp and len(system.point.y) else 1e-3
        batch, store = self.model.batch, self.model.keep
        return MixedStep(
            tolerance=tolerance, max_iterations=300, batch=batch, store=store, correct=True
        )

    def _with_columns(self, problem: Problem, result: Result, linear: LinearFit) -> LinearFit:
        """What the scenes cannot absorb of each derivative, on the patches."""
        system = NewtonSystem(problem, problem.evaluate(result.y, result.z), 0.0, Options())
        patches, tables = self.frames.patches, []
        for frame, span in enumerate(patches.spans()):
            left = unabsorbed_jacobian(self._solver(system), system, slice(frame, frame + 1))
            values = left.flatten(1)[:, patches.pixels[frame].to(left.device)].cpu().double()
            sums = values.new_zeros(len(values), span.stop - span.start)
            tables.append(sums.index_add_(1, patches.members[frame], values).T)
        return replace(linear, columns=torch.cat(tables) / patches.count.clamp(min=1)[:, None])

    def _explain(self, problem: Problem, result: Result, offset: float) -> Iterator[Explained]:
        for batch in self.frames.batches():
            yield Explained(
                result.z[batch.rows], problem.data[batch.rows] - result.mean[batch.rows], offset
            )

    def _variance(self, problem: Problem, result: Result) -> float:
        """The variance by which the inverse Schur complement is scaled to give the covariance."""
        loss, mean, used = problem.loss, result.mean, self.frames.used
        data = (
            problem.data
            if problem.weights is None
            else problem.data.where(problem.weights > 0, mean)
        )
        count, weight = int(used.count_nonzero()), loss.weight(mean, data)
        if isinstance(loss, HuberLoss):
            # The sandwich estimate, for a Hessian that has the weights in place of the curvature.
            inliers = loss.curvature(mean, data)[used].mean().clamp(min=1 / count)
            weight = weight.square() * weight[used].mean() / inliers**2
        # Lit pixels take up a little of the dark ones' noise, so all of them count.
        return float(torch.sum(weight * (mean - data).square())) / (count - len(result.y))
