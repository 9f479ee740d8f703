"""Box constraints."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Box:
    """The constraint lower ≤ x ≤ upper. A variable whose two bounds are equal is fixed.

    Each bound is a number, or a tensor that broadcasts against x and is on its device.
    """

    lower: Tensor | float = -math.inf
    upper: Tensor | float = math.inf

    def limits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both bounds, in the shape of `x`."""
        return _expand(self.lower, x), _expand(self.upper, x)

    def project(self, x: Tensor) -> Tensor:
        """The point of the box that is nearest to `x`."""
        if isinstance(self.lower, Tensor) or isinstance(self.upper, Tensor):
            return x.clamp(*self.limits(x))
        return x.clamp(self.lower, self.upper)

    def fixed(self, x: Tensor) -> Tensor:
        """True for the variables that cannot move."""
        lower, upper = self.limits(x)
        return lower == upper

    def blocks(self, x: Tensor, move: Tensor) -> Tensor:
        """True where `move` would take `x` out of the box, and for fixed variables."""
        target = x + move
        blocked = target < self.lower
        if isinstance(self.upper, Tensor) or self.upper < math.inf:
            blocked |= (target > self.upper) | self.fixed(x)
        return blocked


def _expand(bound: Tensor | float, x: Tensor) -> Tensor:
    scalar_or_tensor = bound.to(x.dtype) if isinstance(bound, Tensor) else x.new_full((), bound)
    return torch.broadcast_to(scalar_or_tensor, x.shape)
