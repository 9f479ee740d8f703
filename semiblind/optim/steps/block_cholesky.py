"""Block Cholesky steps: the fast route for many measurement vectors and a basis of few columns.

As all vectors share A, every block of B is one product of W with products of A's columns, and no
Jacobian is formed. Those blocks are tiny, which makes two refinements cheap:

- Newton's own Hessian. Gauss-Newton converges only linearly on noisy data.
- Solving again with the entries of z that would cross a bound pinned to it. Projecting them
  instead spoils the step when columns are alike, as the others were moving to make up for them.

The condition number is squared, so the step needs float64. Round-off in B can slow the loop, but
does not move the minimum.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from semiblind.optim.host import to_host, total
from semiblind.optim.steps.blocks import BlockFactors, basis_of, forward_solve, residual_coupling
from semiblind.optim.steps.schur import is_convex, solve_schur
from semiblind.optim.system import NewtonSystem, Step

_MODEL_SHARE = 0.01  # of the loss's positive weight, without which few counts leave B_zz singular
_SHIFT = 16  # round-offs that are added to the diagonal of B_zz, in case columns are dependent


@dataclass(frozen=True)
class NormalBlocks:
    """B_zz of shape (n, c, c), B_zy of shape (n, c, len(y)), and B_yy, on the data's device."""

    b_zz: Tensor
    b_zy: Tensor
    b_yy: Tensor

    @classmethod
    def gauss_newton(cls, system: NewtonSystem, weight: Tensor) -> "NormalBlocks":
        """The blocks of JᵀWJ."""
        operator, z, p = basis_of(system), system.point.z, len(system.point.y)
        (n, c), weight = z.shape, weight.expand_as(system.residual)
        matrix = operator.matrix.T
        b_zz = (weight @ (matrix.unsqueeze(1) * matrix).flatten(0, 1).T).view(n, c, c)
        if not p:
            return cls(b_zz, z.new_empty(n, c, 0), z.new_empty(0, 0))
        slopes = operator.slopes.mT
        mixed = weight @ (matrix.view(c, 1, 1, -1) * slopes).flatten(0, 2).T
        b_zy = (mixed.view(n, c, p, c) * z.view(n, 1, 1, c)).sum(-1)
        moments = ((z.unsqueeze(2) * z.unsqueeze(1)).flatten(1).T @ weight).view(c, c, -1)
        return cls(
            b_zz, b_zy, (slopes.unsqueeze(1) * moments).sum(2).flatten(1) @ slopes.flatten(1).T
        )

    def with_residual_terms(self, system: NewtonSystem) -> "NormalBlocks":
        """These blocks plus Σ ∇L · ∇²μ."""
        e_yy = basis_of(system).hessian((system.point.z.T @ (system.weight * system.residual)).T)
        return NormalBlocks(self.b_zz, self.b_zy + residual_coupling(system), self.b_yy + e_yy)

    def eliminate(self, free: Tensor, g_z: Tensor, ridge: float) -> tuple[BlockFactors, Tensor]:
        """The factors over the `free` entries of z, and the matrix [B_s  −B_yz B_zz⁻¹ g_z]."""
        diagonal = self.b_zz.diagonal(dim1=1, dim2=2)
        solved = free & (diagonal > 0)
        shift = diagonal * (_SHIFT * torch.finfo(diagonal.dtype).eps) + ridge
        matrix = self.b_zz * (solved.unsqueeze(1) & solved.unsqueeze(2))
        matrix.diagonal(dim1=1, dim2=2).add_(torch.where(solved, shift, 1))
        r_z = torch.linalg.cholesky_ex(matrix).L.mT
        coupling = forward_solve(r_z, solved, torch.cat([self.b_zy, g_z.unsqueeze(2)], 2))
        rows = coupling.flatten(0, 1)
        reduced = torch.nn.functional.pad(self.b_yy, (0, 1)) - rows[:, :-1].T @ rows
        return BlockFactors(r_z, coupling, solved), reduced


@dataclass(frozen=True, kw_only=True)
class BlockCholeskyStep:
    """The step solver of `fit_decays`.

    Attributes:
        newton: Use the exact Hessian wherever it is positive definite.
        rounds: The most times to pin entries of z and solve again.
    """

    newton: bool = True
    rounds: int = 2

    def __call__(self, system: NewtonSystem) -> Step:
        weight = system.weight
        if self.newton:
            weight = system.problem.curvature(system.point.mean).lerp(weight, _MODEL_SHARE)
        blocks = NormalBlocks.gauss_newton(system, weight)
        models = [blocks]
        if self.newton and len(system.point.y):
            models.insert(0, blocks.with_residual_terms(system))

        z, free, bounds = system.point.z, system.free_z, system.problem.z_bounds
        pinned = torch.zeros_like(z)
        step = plain = _solve(system, models, free, pinned)
        for _ in range(self.rounds):
            room = bounds.project(z + step.dz) - z
            crossing = free & bounds.blocks(z, step.dz)
            if not total(crossing):
                break
            # Pin only each vector's first entry to cross a bound, as it may drag the others across.
            reach = torch.where(crossing, room / step.dz, torch.inf)
            first = crossing & (reach <= reach.amin(1, keepdim=True))
            free, pinned = free & ~first, torch.where(first, room, pinned)
            step = _solve(system, models, free, pinned)
        return step if system.slope_along(step) < 0 else plain


def _solve(system: NewtonSystem, models: list[NormalBlocks], free: Tensor, pinned: Tensor) -> Step:
    """The step of the first convex model, given the moves of the entries that are not free."""
    g_z = system.g_z + (models[0].b_zz * pinned.unsqueeze(1)).sum(2)
    for blocks in models:
        factors, reduced = blocks.eliminate(free, g_z, system.ridge)
        reduced[:, -1] += pinned.flatten() @ blocks.b_zy.flatten(0, 1)
        reduced = to_host(reduced)
        schur = reduced[:, :-1] + system.y_penalty
        if blocks is models[-1] or is_convex(system, schur):
            break
    dy = solve_schur(system, schur, system.g_y + reduced[:, -1], confine=True)
    return Step(dy, factors.substitute(dy) + pinned, schur)
