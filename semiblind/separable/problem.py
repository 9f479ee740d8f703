"""From the arguments of `fit_separable` to a `Problem` and its start."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from semiblind._arrays import as_tensor, broadcast
from semiblind._errors import InputError
from semiblind.optim.adjust import NewtonAdjustment
from semiblind.optim.bounds import Box
from semiblind.optim.losses import GaussianLoss
from semiblind.optim.problem import Point, Problem
from semiblind.optim.steps.block_qr import BlockQRStep
from semiblind.separable.basis import AutogradBasis
from semiblind.separable.derivative_check import check_derivatives

_BEST_Z = NewtonAdjustment(BlockQRStep(), iterations=30)


@dataclass(frozen=True)
class UserModel:
    """Calls a user's functions, and checks what they return.

    Attributes:
        basis: Gives A(y).
        offset: Gives c(y), which becomes the last column.
        data: The data, whose last axis, device and precision the columns must match.
    """

    basis: Callable[[Tensor], Tensor]
    offset: Callable[[Tensor], Tensor] | None
    data: Tensor

    def __call__(self, y: Tensor) -> AutogradBasis:
        return AutogradBasis(self._columns, y.to(self.data.dtype).to(self.data.device))

    def precision(self, y: Tensor) -> torch.dtype:
        """That of the data, unless the basis is coarser: its round-off decides when to stop."""
        try:
            matrix = self.basis(y.to(self.data.dtype).to(self.data.device))
        except TypeError as error:
            raise InputError(
                f"basis(y) failed ({error}). It gets y as a tensor, so turn NumPy arrays that it "
                f"uses into tensors."
            ) from error
        coarse = isinstance(matrix, Tensor) and matrix.dtype == torch.float32
        return torch.float32 if coarse else self.data.dtype

    def _columns(self, y: Tensor) -> Tensor:
        matrix = self._checked(self.basis(y), "basis(y)")
        if self.offset is None:
            return matrix
        return torch.cat([matrix, self._checked(self.offset(y), "offset(y)", most=1)], 1)

    def _checked(self, values: Any, name: str, most: float = math.inf) -> Tensor:
        if not isinstance(values, Tensor) or values.is_complex():
            raise InputError(f"{name} must be a real torch tensor; write it with torch operations.")
        m, matrix = self.data.shape[-1], values[:, None] if values.ndim == 1 else values
        if matrix.ndim != 2 or len(matrix) != m or not 1 <= matrix.shape[1] <= most:
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but the last axis of data has {m} "
                f"samples; return one row for each, in shape ({m}, {'c' if most > 1 else 1})."
            )
        return matrix.to(self.data)


@dataclass(frozen=True)
class Layout:
    """How a user's z of `shape` (..., c) lies in the loop's: a row a curve, then any offset's 1."""

    model: UserModel
    shape: tuple[int, ...]

    @classmethod
    def of(cls, model: UserModel, y: Tensor) -> "Layout":
        columns = model(y).matrix.shape[1] - (model.offset is not None)
        return cls(model, (*model.data.shape[:-1], columns))

    def stack(self, values: Any, name: str) -> Tensor:
        data = self.model.data
        z = broadcast(as_tensor(values, name, data.dtype, data.device).detach(), name, self.shape)
        extra = int(self.model.offset is not None)
        return torch.nn.functional.pad(z.reshape(-1, self.shape[-1]), (0, extra), value=1)

    def unstack(self, z: Tensor) -> Tensor:
        return z[:, : self.shape[-1]].reshape(self.shape)

    def box(self, bounds: Any) -> Box:
        return _as_box(bounds, "z_bounds", self.stack)


def as_y(y0: Any) -> Tensor:
    """The first y."""
    y = as_tensor(y0, "y0", torch.float64, "cpu").detach()
    if y.ndim > 1 or not y.numel() or not y.isfinite().all():
        raise InputError(f"y0 is {y0!r}; give a vector of finite numbers.")
    return y.reshape(-1)


def bounded_y(y: Tensor, bounds: Any, model: UserModel) -> tuple[Tensor, Box]:
    """The first y within its box, and that box, once the model has been found sound there."""

    def convert(values: Any, name: str) -> Tensor:
        return broadcast(as_tensor(values, name, y.dtype, "cpu").detach(), name, y.shape)

    box = _as_box(bounds, "y_bounds", convert)
    y = box.project(y)
    if not model(y).matrix.isfinite().all():
        raise InputError(f"The model is not finite at y0 = {y.tolist()}; start elsewhere.")
    check_derivatives(model, y, box)
    return y, box


def starting_z(problem: Problem, y: Tensor, layout: Layout, z0: Any) -> Tensor:
    """`z0` if it is given and the objective is finite there, else the best z for this y."""
    operator = problem.model(y)

    def point_at(z: Tensor) -> Point:
        return problem.evaluate(y, problem.z_bounds.project(z), operator)

    if z0 is not None and math.isfinite((point := point_at(layout.stack(z0, "z0"))).objective):
        return point.z
    point = zero = point_at(layout.stack(0.0, "z0"))
    if not math.isfinite(point.objective):
        # Equal shares of the counts give a positive mean, unless the basis has both signs.
        area = operator.adjoint(torch.ones_like(problem.data))
        shares = problem.data.sum(1, keepdim=True) / (area * layout.shape[-1])
        point = point_at(shares.where(area > 0, 0))
    if not math.isfinite(point.objective):
        plain = replace(problem, loss=GaussianLoss())
        point = point_at(_BEST_Z(plain, plain.evaluate(y, zero.z, operator)))
    return _BEST_Z(problem, point)


def _as_box(bounds: Any, name: str, convert: Callable[[Any, str], Tensor]) -> Box:
    pair = (None, None) if bounds is None else bounds
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"{name} is {bounds!r}; give a pair (lower, upper), None for no bound.")
    lower = convert(_filled(pair[0], -math.inf), name)
    upper = convert(_filled(pair[1], math.inf), name)
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        raise InputError(f"{name} leaves no room; give a pair (lower, upper) with lower ≤ upper.")
    return Box(lower, upper)


def _filled(bound: Any, default: float) -> Any:
    if isinstance(bound, list | tuple):
        return [_filled(item, default) for item in bound]
    return default if bound is None else bound
