"""The damped projected Newton loop with trial point adjustment: Algorithms 4 and 5.

Choosing a direction (a step solver) and accepting a step (the line search, with or without an
adjustment) are separate parts. Every method in the package is a choice of these parts.
"""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from semiblind._errors import InputError
from semiblind.optim.host import to_host
from semiblind.optim.line_search import Adjustment, SearchPath
from semiblind.optim.options import Options
from semiblind.optim.precision import full_precision
from semiblind.optim.problem import Point, Problem
from semiblind.optim.result import Iteration, Result
from semiblind.optim.stopping import StoppingRule
from semiblind.optim.system import NewtonSystem, StepSolver


@torch.no_grad()
@full_precision()
def minimize(
    problem: Problem,
    y0: Tensor,
    z0: Tensor,
    *,
    step: StepSolver,
    adjust: Adjustment | None = None,
    options: Options | None = None,
    callback: Callable[[Iteration], object] | None = None,
) -> Result:
    """Minimise a separable problem.

    Args:
        problem: What to minimise.
        y0: The first y, which may be empty. Like `z0`, it is projected onto its bounds.
        z0: The first z, which may have no entries beyond its first axis.
        step: Takes a `NewtonSystem` and returns a `Step`.
        adjust: Takes the problem and a trial `Point`, and returns a better z for that point's y.
        options: Tolerances, damping and line search.
        callback: Called with each entry of the history as it is made.
    """
    options = options or Options()
    history = _History(callback)
    stopping = StoppingRule(problem, options)
    point = _starting_point(problem, y0, z0)
    damping, schur = options.damping.initial, None
    history.record(point, 0.0, damping, 0, 1)

    while not (stop := stopping.at_point(point, len(history.entries) - 1)):
        system = NewtonSystem(problem, point, damping, options)
        if stop := stopping.at_gradient(system):
            break
        direction = step(system)
        schur = direction.schur
        path = SearchPath(system, direction, adjust)
        threshold = stopping.threshold(point)
        negligible = abs(path.promise) <= threshold
        point, size = path.finish(threshold) if negligible else path.backtrack(options, threshold)
        history.record(point, size, damping, direction.cg_iterations, path.evaluations)

        gain = system.point.objective - point.objective
        if stop := stopping.after_step(system, direction, path.promise, gain):
            break
        damping = options.damping.updated(damping, 1.0 if negligible else gain / path.promise)
        del system, direction, path  # frees their arrays before the next step makes its own

    return Result(point.y, point.z, point.mean, *stop, tuple(history.entries), schur)


def _starting_point(problem: Problem, y0: Tensor, z0: Tensor) -> Point:
    y = problem.y_bounds.project(to_host(y0) if len(y0) else torch.empty(0, dtype=torch.float64))
    point = problem.evaluate(y, problem.z_bounds.project(z0))
    if not math.isfinite(point.objective):
        raise InputError(
            f"The objective is not finite at the start, y = {y.tolist()}. Start where the model is "
            f"finite and, under the Poisson loss, predicts a positive mean."
        )
    return point


class _History:
    """Times the iterations and passes them on."""

    def __init__(self, callback: Callable[[Iteration], object] | None) -> None:
        self.entries: list[Iteration] = []
        self._callback = callback
        self._began = time.perf_counter()

    def record(self, point: Point, size: float, damping: float, cg: int, evaluations: int) -> None:
        seconds = time.perf_counter() - self._began
        y = tuple(point.y.tolist())
        self.entries.append(Iteration(point.objective, y, size, damping, cg, evaluations, seconds))
        if self._callback is not None:
            self._callback(self.entries[-1])
