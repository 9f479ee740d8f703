"""Jacobian-vector products by autograd, for a function of a small y with a large output.

Forward mode is the textbook route, but torch's cannot serve: its state is shared by all threads,
it gives float32 scalars float64 tangents, and it takes seconds to load. So reverse mode is used
twice. The first pass builds the linear map u ↦ Jᵀu, and the second transposes that into v ↦ Jv.
"""

from collections.abc import Callable

import torch
from torch import Tensor


@torch.inference_mode(False)
@torch.enable_grad()
def jacobian_products(function: Callable[[Tensor], Tensor], y: Tensor, rows: Tensor) -> Tensor:
    """The derivative of a real `function` at `y` along each of the `rows`, stacked."""
    y = y.detach().clone().requires_grad_()
    value = function(y)
    u = torch.zeros_like(value, requires_grad=True)
    (pulled,) = torch.autograd.grad((value * u).sum(), y, create_graph=True, allow_unused=True)
    if pulled is None or not pulled.requires_grad or not len(rows):
        return value.new_zeros(len(rows), *value.shape)
    total = pulled.sum()

    def along(row: Tensor) -> Tensor:
        # The hook stands in for `grad_outputs`, whose shape check spends 0.5 s importing SymPy.
        with pulled.register_hook(lambda _: row):
            return torch.autograd.grad(total, u, retain_graph=True, materialize_grads=True)[0]

    return torch.vmap(along)(rows.detach().to(y.dtype))
