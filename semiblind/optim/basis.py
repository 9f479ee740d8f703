"""Models whose A(y) is a small dense matrix: one column for each basis function.

A term c(y) without a coefficient is one more column, whose entry of z is fixed at one.
"""

from abc import abstractmethod
from functools import cached_property

from torch import Tensor

from semiblind._errors import InputError
from semiblind.optim.operator import Operator


class BasisOperator(Operator):
    """The mean z Aᵀ of n measurement vectors, for z of shape (n, c).

    Attributes:
        matrix: A, of shape (m, c).
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    @abstractmethod
    def differentiate(self) -> Tensor:
        """∂A/∂y, of shape (len(y), m, c)."""

    def hessian(self, pairing: Tensor) -> Tensor:
        """The Hessian in y of Σ pairing · A, which only the exact Newton model asks for."""
        raise InputError(f"{type(self).__name__} has no second derivatives; use another model.")

    @cached_property
    def slopes(self) -> Tensor:
        """∂A/∂y, computed once and only at the points that the line search accepts."""
        return self.differentiate()

    def apply(self, v: Tensor) -> Tensor:
        return v @ self.matrix.T

    def adjoint(self, r: Tensor) -> Tensor:
        return r @ self.matrix

    def jacobian(self, z: Tensor) -> Tensor:
        return z @ self.slopes.mT

    def gradient(self, z: Tensor, slope: Tensor) -> Tensor:
        return self.slopes.flatten(1) @ (z.T @ slope).T.flatten()

    def diagonal(self, weight: Tensor) -> Tensor:
        return weight.expand(*weight.shape[:-1], len(self.matrix)) @ self.matrix.square()
