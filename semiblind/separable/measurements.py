"""A user's curves as the data and weights of a `Problem`."""

from typing import Any

from torch import Tensor

from semiblind._arrays import as_tensor, broadcast
from semiblind._errors import InputError


def weigh(data: Tensor, weights: Any) -> tuple[Tensor, Tensor | None]:
    """Finite data, and their weights: zero for what is NaN or infinite, and None if all are one."""
    if weights is not None:
        given = as_tensor(weights, "weights", data.dtype, data.device).detach()
        weights = broadcast(given, "weights", data.shape)
    if not data.sum().isfinite():
        known = data.isfinite()
        weights = known.to(data.dtype) if weights is None else weights.where(known, 0)
    if weights is None:
        return data, None
    if not (weights.isfinite() & (weights >= 0)).all():
        raise InputError("weights has negative or non-finite values; give 1 / variance, or zero.")
    return data.where(weights > 0, 0), weights


def check_known(any_known: bool, name: str) -> None:
    """Refuse data of which nothing counts."""
    if not any_known:
        raise InputError(
            f"Every value of {name} is missing or has no weight; nothing can be fitted."
        )


def check_counts(data: Tensor, name: str) -> None:
    """Refuse data that the Poisson loss cannot describe."""
    if (lowest := float(data.min())) < 0:
        raise InputError(
            f"{name} has {int((data < 0).sum())} negative values, down to {lowest:g}, but the "
            f"Poisson loss needs raw counts. Fit the background instead of subtracting it, or use "
            f"the loss 'gaussian'."
        )
