"""Reduced steps, Algorithm 3: variable projection, for any loss.

Where z is optimal for y, the step solves B_s Δy = −g_y and leaves z to the adjustment. With the
block QR factors, E_zy = (∂A/∂y)ᵀ ∇L and M = R_z⁻ᵀ E_zy, the three Hessian models are

    Kaufman          B_s = SᵀS
    Golub-Pereyra    B_s = SᵀS + MᵀM
    Newton           B_s = the Schur complement of ∇²F
"""

from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from semiblind._errors import check_choice
from semiblind.optim.host import gram, to_host
from semiblind.optim.steps.block_cholesky import NormalBlocks
from semiblind.optim.steps.block_qr import factorise
from semiblind.optim.steps.blocks import forward_solve, residual_coupling
from semiblind.optim.steps.schur import is_convex, solve_schur
from semiblind.optim.system import NewtonSystem, Step

HessianModel = Literal["kaufman", "golub-pereyra", "newton"]


@dataclass(frozen=True)
class ReducedStep:
    """The step solver of variable projection. Pair it with an adjustment that makes z optimal.

    Its Δz is the Newton step at fixed y. That is zero after an optimal adjustment, and keeps a
    poor one from being taken for convergence.

    Attributes:
        hessian: The Hessian model. Where Newton's is not positive definite, Kaufman's stands in.
    """

    hessian: HessianModel = "kaufman"

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, get_args(HessianModel))

    def __call__(self, system: NewtonSystem) -> Step:
        (factors, reduced), y = factorise(system, system.free_z), system.point.y
        dz = factors.substitute(torch.zeros_like(y))
        if not len(y):
            return Step(y, dz)
        s = to_host(reduced[:, :-1])
        schur = s.T @ s + system.y_penalty
        if self.hessian == "golub-pereyra":
            m = forward_solve(factors.r_z, factors.solved, residual_coupling(system))
            schur += to_host(gram(m.permute(2, 0, 1)))
        elif self.hessian == "newton":
            exact = _reduced_hessian(system, factors.solved)
            schur = exact if is_convex(system, exact) else schur
        return Step(solve_schur(system, schur, system.g_y, confine=True), dz, schur)


def _reduced_hessian(system: NewtonSystem, free: Tensor) -> Tensor:
    blocks = NormalBlocks.gauss_newton(system, system.problem.curvature(system.point.mean))
    _, reduced = blocks.with_residual_terms(system).eliminate(free, system.g_z, system.ridge)
    return to_host(reduced[:, :-1]) + system.y_penalty
