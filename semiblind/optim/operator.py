"""What the Newton loop needs to know about a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, Self

from torch import Tensor

from semiblind.optim.host import gram

LinearMap = Callable[[Tensor], Tensor]


class Penalty(Protocol):
    """A term ½ zᵀPz of the objective, with P symmetric and positive semidefinite."""

    def __call__(self, v: Tensor) -> Tensor:
        """P v."""

    def __getitem__(self, rows: slice) -> Self:
        """The penalty on some of the measurement vectors."""

    def diagonal(self) -> Tensor | float:
        """The diagonal of P, or a bound on it."""


class Operator(ABC):
    """The model μ = A(y) z + c(y) at one value of y.

    The first axis of z and μ counts measurement vectors, which all share A. `apply`, `adjoint` and
    `normal` take any further leading axes, and return new tensors. The abstract methods define the
    model; the others can be overridden for speed.
    """

    @abstractmethod
    def apply(self, v: Tensor) -> Tensor:
        """A v."""

    @abstractmethod
    def adjoint(self, r: Tensor) -> Tensor:
        """Aᵀ r."""

    @abstractmethod
    def jacobian(self, z: Tensor) -> Tensor:
        """∂μ/∂y, with one leading entry for each of y's."""

    @abstractmethod
    def diagonal(self, weight: Tensor) -> Tensor:
        """The diagonal of AᵀWA, or a stand-in of its size, which broadcasts against z."""

    def predict(self, z: Tensor) -> Tensor:
        """The mean A z + c."""
        return self.apply(z)

    def gradient(self, z: Tensor, slope: Tensor) -> Tensor:
        """(∂μ/∂y)ᵀ slope."""
        return gram(self.jacobian(z), slope[None])[:, 0]

    def normal(self, v: Tensor, weight: Tensor) -> Tensor:
        """AᵀWA v."""
        return self.adjoint(self.apply(v).mul_(weight))

    def preimage(self, r: Tensor) -> Tensor | None:
        """A cheap estimate of A⁻¹ r for CG to start from, or None."""
        return None

    def preconditioner(self, inverse_diagonal: Tensor) -> LinearMap | None:
        """A positive definite estimate of B_zz⁻¹ that beats its diagonal, or None."""
        return None
