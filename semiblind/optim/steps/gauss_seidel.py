"""Baselines that solve for one block at a time, and never form the Schur complement.

    Δy = −B_yy⁻¹ (g_y + B_yz Δz)        Δz = −B_zz⁻¹ (g_z + B_zy Δy)

They converge slowly wherever a change in z can mimic one in y.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from semiblind._errors import InputError
from semiblind.optim.host import gram, to_host
from semiblind.optim.steps.schur import solve_schur
from semiblind.optim.system import NewtonSystem, Step


@dataclass(frozen=True, kw_only=True)
class GaussSeidelStep:
    """Approaches the Newton step by sweeps over the two blocks.

    Attributes:
        sweeps: How often each block is solved for.
    """

    sweeps: int = 10

    def __post_init__(self) -> None:
        if self.sweeps < 1:
            raise InputError(f"sweeps is {self.sweeps!r}; give one or more.")

    def __call__(self, system: NewtonSystem) -> Step:
        dz = torch.zeros_like(system.point.z)
        for _ in range(self.sweeps):
            dy = _solve_y(system, dz)
            dz = _solve_z(system, dy)
        return Step(dy, dz)


@dataclass(frozen=True)
class AlternatingStep:
    """Moves y alone or z alone, whichever promises more. Use it without an adjustment.

    A block that has just moved has little left to gain, so the two take turns.
    """

    def __call__(self, system: NewtonSystem) -> Step:
        still_y, still_z = torch.zeros_like(system.point.y), torch.zeros_like(system.point.z)
        steps = Step(_solve_y(system, still_z), still_z), Step(still_y, _solve_z(system, still_y))
        return min(steps, key=system.slope_along)


def _solve_y(system: NewtonSystem, dz: Tensor) -> Tensor:
    operator, z = system.point.operator, system.point.z
    b_yy = to_host(gram(system.jacobian * system.weight.sqrt())) + system.y_penalty
    coupling = to_host(operator.gradient(z, system.weight * operator.apply(dz)))
    return solve_schur(system, b_yy, system.g_y + coupling, confine=False)


def _solve_z(system: NewtonSystem, dy: Tensor) -> Tensor:
    z = system.point.z
    change = torch.tensordot(dy.to(z.dtype).to(z.device), system.jacobian, 1)
    rhs = system.g_z + system.point.operator.adjoint(system.weight * change)
    return -system.z_block().solve(rhs, tolerance=1e-12, max_iterations=200, check_every=2)[0]
