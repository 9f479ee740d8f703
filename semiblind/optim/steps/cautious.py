"""A limit on the relative change in y, for starts that are far from the answer.

Scaled damping barely holds a parameter that has little effect yet. One step can then carry it
through zero or a pole, into a valley from which there is no way back.
"""

import copy
from dataclasses import dataclass, replace

import torch

from semiblind.optim.bounds import Box
from semiblind.optim.system import NewtonSystem, Step, StepSolver

_REACH = 0.5  # of a parameter's size
_LEAST_SHARE = 0.01  # of the free step's promise


@dataclass(frozen=True)
class CautiousStep:
    """Changes no entry of y by more than half of its size, as long as that makes headway.

    Once it does not, the free step is taken. So y can change sign, and the limit is never mistaken
    for convergence.

    Attributes:
        step: A step solver that confines its steps to y's bounds.
    """

    step: StepSolver

    def __call__(self, system: NewtonSystem) -> Step:
        free, y = self.step(system), system.point.y
        reach = torch.where(y == 0, torch.inf, _REACH * y.abs())
        if (free.dy.abs() <= reach).all():
            return free
        bounds, narrowed = system.problem.y_bounds, copy.copy(system)
        near = Box(bounds.project(y - reach), bounds.project(y + reach))
        narrowed.problem = replace(system.problem, y_bounds=near)
        limited = self.step(narrowed)
        return (
            limited
            if system.slope_along(limited) <= _LEAST_SHARE * system.slope_along(free)
            else free
        )
