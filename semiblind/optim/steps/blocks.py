"""What the direct block solvers share: a triangular factor of B_zz for each measurement vector."""

from dataclasses import dataclass

import torch
from torch import Tensor

from semiblind._errors import InputError
from semiblind.optim.basis import BasisOperator
from semiblind.optim.system import NewtonSystem


@dataclass(frozen=True)
class BlockFactors:
    """B_zz = R_zᵀR_z and [B_zy g_z] = R_zᵀ [T t], over the entries of z that are solved for.

    Attributes:
        r_z: R_z, of shape (n, c, c). The rows of the other entries are the identity's.
        coupling: [T t], of shape (n, c, len(y) + 1).
        solved: True for the entries that are solved for.
    """

    r_z: Tensor
    coupling: Tensor
    solved: Tensor

    def solve(self, rhs: Tensor) -> Tensor:
        """R_z⁻¹ rhs, for a `rhs` of shape (n, c, k)."""
        return torch.linalg.solve_triangular(self.r_z, rhs, upper=True)

    def substitute(self, dy: Tensor) -> Tensor:
        """Δz = −R_z⁻¹ (t + T Δy)."""
        mix = torch.cat([-dy, dy.new_full((1,), -1)]).to(self.r_z.dtype).to(self.r_z.device)
        return self.solve(self.coupling @ mix[:, None]).squeeze(-1)


def forward_solve(r_z: Tensor, solved: Tensor, rhs: Tensor) -> Tensor:
    """R_z⁻ᵀ rhs, over the `solved` entries."""
    return torch.linalg.solve_triangular(r_z.mT, rhs * solved.unsqueeze(-1), upper=False)


def residual_coupling(system: NewtonSystem) -> Tensor:
    """E_zy = (∂A/∂y)ᵀ ∇L, which Gauss-Newton leaves out of B_zy, of shape (n, c, len(y))."""
    slopes = basis_of(system).slopes
    product = (system.weight * system.residual) @ slopes.permute(1, 2, 0).flatten(1)
    return product.view(*system.point.z.shape, len(slopes))


def basis_of(system: NewtonSystem) -> BasisOperator:
    """The system's operator, if its blocks can be factorised."""
    operator = system.point.operator
    if not isinstance(operator, BasisOperator) or system.problem.z_penalty is not None:
        raise InputError("This step solver needs a basis and no penalty on z; use MixedStep.")
    return operator
