"""The built-in trial point adjustment."""

import math
from dataclasses import dataclass

from torch import Tensor

from semiblind.optim.newton import minimize
from semiblind.optim.options import Damping, Options
from semiblind.optim.problem import Point, Problem
from semiblind.optim.system import StepSolver


@dataclass(frozen=True)
class NewtonAdjustment:
    """Improves a trial point by running the Newton loop on z, with y fixed.

    Attributes:
        step: The step solver of the inner loop.
        iterations: The most inner steps. Enough of them make the adjustment optimal.
    """

    step: StepSolver
    iterations: int = 1

    def __call__(self, problem: Problem, trial: Point) -> Tensor:
        if not math.isfinite(trial.objective):
            return trial.z
        options = Options(max_iterations=self.iterations, tolerance=0, damping=Damping(initial=0))
        inner = problem.with_fixed_y(trial.operator)
        return minimize(inner, trial.y[:0], trial.z, step=self.step, options=options).z
