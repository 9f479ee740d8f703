"""CG on the whole system: the paper's rival to the mixed solver."""

from dataclasses import dataclass

import torch
from torch import Tensor

from semiblind.optim.cg import conjugate_gradient
from semiblind.optim.host import gram, to_host
from semiblind.optim.system import NewtonSystem, Step


@dataclass(frozen=True, kw_only=True)
class FullCGStep:
    """Solves for Δy and Δz together. The defaults are the paper's.

    No Schur complement is formed, so scaled damping goes by the diagonal of B_yy.

    Attributes:
        y_scale: The scalar preconditioner c: the y block is divided by it. None divides each
            entry by its own diagonal of B_yy.
        tolerance: The relative residual at which CG stops.
        max_iterations: The most CG iterations.
        check_every: The CG iterations between two tests for convergence.
    """

    y_scale: float | None = 1e5
    tolerance: float = 1e-6
    max_iterations: int = 40
    check_every: int = 4

    def __call__(self, system: NewtonSystem) -> Step:
        operator, z, count = system.point.operator, system.point.z, len(system.point.y)
        block, jacobian = system.z_block(), system.jacobian.flatten(1)
        curvature = to_host(gram(system.jacobian * system.weight.sqrt())) + system.y_penalty
        damping = system.y_damping(curvature.diagonal())
        scale = curvature.diagonal() + damping if self.y_scale is None else self.y_scale
        extra, free_y, inverse_scale, g_y = (
            values.to(z.dtype).to(z.device)
            for values in (
                system.y_penalty + damping.diag(),
                system.free_y,
                system.free_y.double() / scale,
                system.g_y,
            )
        )

        def join(y_part: Tensor, z_part: Tensor) -> Tensor:
            return torch.cat([y_part, z_part.flatten()])

        def split(v: Tensor) -> tuple[Tensor, Tensor]:
            return v[:count], v[count:].view(z.shape)

        def apply(v: Tensor) -> Tensor:
            dy, dz = split(v)
            change = operator.apply(dz) + (dy @ jacobian).view(system.residual.shape)
            change *= system.weight
            y_part = jacobian @ change.flatten() + extra @ dy
            z_part = operator.adjoint(change) + block.regulariser(dz)
            return join(y_part * free_y, z_part * block.free)

        def precondition(v: Tensor) -> Tensor:
            y_part, z_part = split(v)
            return join(y_part * inverse_scale, z_part * block.inverse_diagonal)

        solution, iterations = conjugate_gradient(
            apply,
            -join(g_y * free_y, system.g_z * block.free),
            batch_dims=0,
            precondition=precondition,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            check_every=self.check_every,
        )
        dy, dz = split(solution)
        return Step(to_host(dy), dz, cg_iterations=iterations)
