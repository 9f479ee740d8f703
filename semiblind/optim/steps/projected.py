"""Steps in z alone that keep within its bounds, by accelerated projected gradients.

CG must be told beforehand which entries rest on a bound, and where noise meets the bound that takes
many Newton steps to settle. This solver minimises the quadratic model over the box itself, so for
least squares one step is enough. An iteration takes no inner product and never waits for the
device. Each measurement vector stops by its own test, so its result does not depend on the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from semiblind.optim.host import rms, total
from semiblind.optim.losses import GaussianLoss
from semiblind.optim.system import NewtonSystem, Step


@dataclass(kw_only=True)
class ProjectedStep:
    """The step solver for an empty y. It serves one run, with `Options(active_margin=0)`.

    Attributes:
        ceiling: Takes W and gives a diagonal D for which D − AᵀWA is positive semidefinite.
        tolerance: For each measurement vector, the rms move between two tests at which it stops.
        check_every: The iterations between two tests.
        max_iterations: The most iterations in a step.
        least: A lower bound on the eigenvalues of D⁻¹B_zz, or zero. It limits the momentum.
    """

    ceiling: Callable[[Tensor], Tensor]
    tolerance: Tensor
    check_every: int
    max_iterations: int
    least: float = 0.0
    _unsettled: Tensor | None = field(default=None, init=False, repr=False)

    def __call__(self, system: NewtonSystem) -> Step:
        if self._unsettled is None:
            self._unsettled = torch.ones_like(self.tolerance, dtype=torch.bool)
        z, running, iterations = self._descend(system, self._unsettled)
        dz = z.sub_(system.point.z)
        # The quadratic model is exact only for least squares. Other losses go on until z settles.
        is_exact = isinstance(system.problem.loss, GaussianLoss)
        self._unsettled = running if is_exact else rms(dz) > self.tolerance
        final = not total(self._unsettled)
        return Step(system.point.y, dz, cg_iterations=iterations, final=final)

    def _descend(self, system: NewtonSystem, running: Tensor) -> tuple[Tensor, Tensor, int]:
        """The model's minimiser, which vectors are still short of it, and the iterations spent."""
        start, operator = system.point.z, system.point.operator
        penalty, bounds = system.problem.z_penalty, system.problem.z_bounds
        # Twice the diagonal bounds a penalty on differences, whose rows sum to zero.
        curvature = self.ceiling(system.weight)
        length = 1 / (curvature if penalty is None else curvature + 2 * penalty.diagonal())
        most_momentum = (1 - math.sqrt(self.least)) / (1 + math.sqrt(self.least))
        z = ahead = tested = start
        gradient = system.g_z
        for iteration in range(1, self.max_iterations + 1):
            z, previous = bounds.project(ahead.addcmul(length, gradient, value=-1)), z
            if iteration % self.check_every == 0 or iteration == self.max_iterations:
                z = torch.where(running, z, tested)
                running, tested = rms(z - tested) > self.tolerance, z
                if iteration == self.max_iterations or not total(running):
                    break
            ahead = previous.lerp(z, 1 + min(iteration / (iteration + 3), most_momentum))
            change = ahead - start
            gradient = operator.normal(change, system.weight).add_(system.g_z)
            if penalty is not None:
                gradient += penalty(change)
        return z, running, iteration
