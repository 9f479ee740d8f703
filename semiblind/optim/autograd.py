"""Jacobian-vector products by forward-mode autograd, which suits a small y and a large output."""

import warnings
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor


def jacobian_products(function: Callable[[Tensor], Tensor], y: Tensor, rows: Tensor) -> Tensor:
    """The derivative of `function` at `y` along each of the `rows`, stacked."""
    _load_forward_mode()
    return torch.vmap(lambda row: torch.func.jvp(function, (y,), (row,))[1])(rows)


@cache
def _load_forward_mode() -> None:
    """On first use, torch warns of its own use of torch.jit. Users can do nothing about that."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.script")
        torch.func.jvp(torch.neg, (torch.zeros(1),), (torch.zeros(1),))
