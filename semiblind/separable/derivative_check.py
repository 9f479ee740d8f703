"""Checking a user's basis against finite differences.

Autograd returns zero without a word for `math.exp(y[0])`, for `torch.tensor([y[0], ...])` and for
some special functions. The fit would then stop at a wrong point, and call it converged.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from semiblind._errors import InputError
from semiblind.optim.basis import BasisOperator
from semiblind.optim.bounds import Box

_STEPS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)  # a parameter's scale is unknown, so try many
_TOLERANCE = 1e-2


def check_derivatives(model: Callable[[Tensor], BasisOperator], y: Tensor, bounds: Box) -> None:
    """Refuse a model whose derivatives at `y` are missing, not finite or wrong."""
    operator = model(y)
    try:
        slopes = operator.slopes
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"Autograd cannot differentiate the basis ({error}). Write it with torch operations "
            f"alone, and turn NumPy arrays that it uses into tensors."
        ) from error
    for index in (~bounds.fixed(y)).nonzero()[:, 0].tolist():
        if not slopes[index].isfinite().all():
            raise InputError(
                f"The derivative of the basis in y[{index}] is not finite at y = {y.tolist()}. "
                f"Start elsewhere, or keep 0/0, log(0) and overflow out of both sides of a where."
            )
        if _disagrees(model, y, bounds, index, operator):
            raise InputError(
                f"Autograd's derivative of the basis in y[{index}] disagrees with finite "
                f"differences at y = {y.tolist()}. Keep y a tensor throughout: float(), math, "
                f"NumPy, torch.tensor([...]) and some of torch.special lose its derivative."
            )


def _disagrees(
    model: Callable[[Tensor], BasisOperator],
    y: Tensor,
    bounds: Box,
    index: int,
    at_y: BasisOperator,
) -> bool:
    """Whether some column's derivative is missed by every difference that rises above round-off."""
    matrix, slope = at_y.matrix, at_y.slopes[index]
    visible = torch.finfo(matrix.dtype).eps ** 0.5 * matrix.norm(dim=0)
    tested = confirmed = torch.zeros_like(visible, dtype=torch.bool)
    start = float(y[index].to(matrix.dtype))  # as the model sees it
    size = abs(start)
    for step in sorted({share * unit for share in _STEPS for unit in (size or 1.0, 1.0)}):
        # Taking both sides lets a kink pass, as its derivative lies between theirs.
        quotients = []
        for side in (step, -step):
            moved = bounds.project(y + side * (torch.arange(len(y)) == index).double())
            if distance := float(moved[index].to(matrix.dtype)) - start:
                quotients.append((model(moved).matrix - matrix) / distance)
        if not quotients:
            continue
        low, high = torch.stack(quotients).aminmax(dim=0)
        length = torch.maximum(low.abs(), high.abs()).norm(dim=0)
        miss = (slope - slope.clamp(low, high)).norm(dim=0)
        fresh = (length * step > visible) & length.isfinite()
        linear = (high - low).norm(dim=0) <= length / 2
        # Where the two sides differ widely, any derivative lies between them. Such a step confirms
        # one only if it is the shortest that rises above round-off.
        confirmed = confirmed | (fresh & (linear | ~tested) & (miss <= _TOLERANCE * length))
        tested = tested | fresh
        if confirmed.all():
            break
    return bool((tested & ~confirmed).any())
