"""The full update by dense algebra: the reference for the other step solvers."""

from dataclasses import dataclass

import torch

from semiblind._errors import InputError
from semiblind.optim.host import to_host
from semiblind.optim.system import NewtonSystem, Step

_MAX_ENTRIES = 1 << 28  # of the Jacobian: 2 GiB


@dataclass(frozen=True)
class DenseStep:
    """Forms the whole matrix B and solves it at once. For small problems only."""

    def __call__(self, system: NewtonSystem) -> Step:
        y, z, count = system.point.y, system.point.z, len(system.point.y)
        if z.numel() * max(z.numel(), system.residual.numel()) > _MAX_ENTRIES:
            raise InputError(
                f"{z.numel()} linear parameters are too many for the dense step solver; "
                f"use one that eliminates them."
            )
        units = torch.eye(z.numel(), dtype=z.dtype, device=z.device).view(z.numel(), *z.shape)
        columns = torch.cat([system.jacobian, system.point.operator.apply(units)])
        jacobian = to_host(columns * system.weight.sqrt()).flatten(1)
        matrix = jacobian @ jacobian.T
        matrix[:count, :count] += system.y_penalty
        matrix[count:, count:] += to_host(system.z_block().regulariser(units)).flatten(1)

        free_z = count + to_host(system.free_z).flatten().nonzero()[:, 0]
        coupling = matrix[free_z, :count]
        schur = matrix[:count, :count] - coupling.T @ _solve(matrix[free_z][:, free_z], coupling)
        matrix[:count, :count] += system.y_damping(schur.diagonal()).diag()

        free = torch.cat([system.free_y.nonzero()[:, 0], free_z])
        gradient = torch.cat([system.g_y, to_host(system.g_z).flatten()])
        step = torch.zeros_like(gradient)
        step[free] = -_solve(matrix[free][:, free], gradient[free, None])[:, 0]
        dz = step[count:].view(z.shape).to(z.dtype).to(z.device)
        return Step(step[: len(y)], dz, schur)


def _solve(matrix: torch.Tensor, rhs: torch.Tensor) -> torch.Tensor:
    """Solve a positive semidefinite system, scaled to a unit diagonal so units do not matter."""
    diagonal = matrix.diagonal()[:, None]
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    return scale * (torch.linalg.pinv(scale * matrix * scale.T, hermitian=True) @ (scale * rhs))
