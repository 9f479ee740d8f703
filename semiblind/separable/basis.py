"""A user's basis, differentiated by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from semiblind.optim.basis import BasisOperator


class AutogradBasis(BasisOperator):
    """A basis that is written in torch, at one value of y.

    It is differentiated by two reverse passes. Forward mode would need one, but covers fewer
    operations and takes seconds to load.
    """

    def __init__(self, basis: Callable[[Tensor], Tensor], y: Tensor) -> None:
        super().__init__(basis(y).detach())
        self._basis, self._y = basis, y

    def differentiate(self) -> Tensor:
        def transposed(pairing: Tensor) -> Tensor:
            return torch.autograd.functional.vjp(self._basis, self._y, pairing, True)[1]

        return torch.autograd.functional.jacobian(transposed, torch.zeros_like(self.matrix))

    def hessian(self, pairing: Tensor) -> Tensor:
        return torch.autograd.functional.hessian(
            lambda y: (self._basis(y) * pairing).sum(), self._y
        )
