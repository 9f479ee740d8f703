"""The unknowns of a PSF fit, as the Newton loop's vector y."""

import copy
import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from semiblind._arrays import as_tensor, broadcast
from semiblind._errors import InputError
from semiblind.imaging.psf import (
    PSF,
    CustomPSF,
    PowerLawPSF,
    TabulatedPSF,
    flatten,
    unflatten,
    with_support,
)
from semiblind.optim import Box

# The expected size of the exponents' first and second differences. Real wings steepen or flatten
# steadily, while noise makes neighbouring exponents swing against each other.
_DIFFERENCES = {1: 1.0, 2: 0.3}


class Parameters:
    """y holds the PSF's free parameters and then, if it is fitted, the offset.

    Attributes:
        psf: A float64 copy of the user's start, on the CPU and with a support.
        free: True for the PSF's parameters, flattened, that are in y.
        names: The name of each entry of y, such as "beta[3]".
        start: The first y.
        bounds: The box that holds y.
    """

    def __init__(
        self,
        psf: Any,
        support: tuple[int, ...],
        *,
        freeze: Collection[str],
        bounds: Mapping[str, tuple[Any, Any]],
        offset: bool,
    ) -> None:
        self.psf, self.has_offset = _as_model(psf, support), bool(offset)
        values = self.psf.parameter_values()
        if offset and "offset" in values:
            raise InputError("The model has a parameter named offset too; rename it.")
        lower, upper = _limits(self.psf, bounds)
        held = _held(values, [freeze] if isinstance(freeze, str) else freeze)
        point = flatten(values).detach()
        self._point = torch.where(held, point, point.clamp(lower, upper))
        names = [
            f"{name}[{index}]" if value.ndim else name
            for name, value in values.items()
            for index in range(value.numel())
        ]
        for index in (self._point != point).nonzero()[:, 0].tolist():
            if names[index].partition("[")[0] not in bounds:
                raise InputError(
                    f"{names[index]} starts at {point[index]:g}, outside its bounds "
                    f"({lower[index]:g}, {upper[index]:g}); change the start or the bounds."
                )
        self.free = ~held & (lower < upper)
        if not self.free.any() and not offset:
            raise InputError("Every parameter is frozen, so there is nothing to fit.")
        if isinstance(self.psf, CustomPSF):
            self.psf.check(self.free)

        extra = point.new_zeros(int(self.has_offset))
        self.names = [name for name, free in zip(names, self.free, strict=True) if free]
        self.names += ["offset"] * self.has_offset
        self.start = torch.cat([self._point[self.free], extra])
        self.bounds = Box(
            torch.cat([lower[self.free], extra - math.inf]),
            torch.cat([upper[self.free], extra + math.inf]),
        )
        self._slots = self.free.nonzero()[:, 0]

    def vector(self, y: Tensor) -> Tensor:
        """All of the PSF's parameters at y, flattened."""
        return self._point.index_copy(0, self._slots, y[: len(self._slots)])

    def directions(self) -> Tensor:
        """The unit vector of each free parameter of the PSF."""
        return torch.eye(len(self._point), dtype=torch.float64)[self._slots]

    def roughness(self) -> Tensor | None:
        """The differences of neighbouring free exponents, as a matrix on y, in expected sizes."""
        if not isinstance(self.psf, PowerLawPSF):
            return None
        units = torch.eye(len(self.names), dtype=torch.float64)
        names = [f"beta[{index}]" for index in range(len(self.psf.beta))]
        # Differences that involve a frozen exponent come out as NaN, and are left out.
        beta = torch.stack(
            [units[self.names.index(n)] if n in self.names else units[0] * math.nan for n in names]
        )
        rows = torch.cat([beta.diff(order, 0) / size for order, size in _DIFFERENCES.items()])
        return rows[rows.isfinite().all(1)]

    @torch.no_grad()
    def fitted(self, y: Tensor, covariance: Tensor) -> PSF:
        """A PSF at y, with its part of y's covariance."""
        psf = copy.deepcopy(self.psf).requires_grad_(False)
        values = psf.parameter_values()
        for name, value in unflatten(self.vector(y), values).items():
            values[name].copy_(value)
        count = len(self._slots)
        psf.covariance = covariance.new_zeros(len(self._point), len(self._point))
        psf.covariance[self._slots[:, None], self._slots] = covariance[:count, :count]
        return psf


def _as_model(psf: Any, support: tuple[int, ...]) -> PSF:
    if psf is None:
        return PowerLawPSF(support)
    if isinstance(psf, TabulatedPSF) or not isinstance(psf, torch.nn.Module):
        raise InputError(
            f"psf is a {type(psf).__name__}, which has no parameters to fit; give a PowerLawPSF "
            f"or a torch module. To fit wings around a kernel, use PowerLawPSF(known_kernel=...)."
        )
    if isinstance(psf, PSF) and type(psf).forward is not PSF.forward:
        raise InputError(
            f"{type(psf).__name__} is a PSF with a forward of its own, which a fit cannot use. "
            f"Derive it from torch.nn.Module, with forward(x, y)."
        )
    psf = copy.deepcopy(psf).cpu().double()
    if not isinstance(psf, PSF):
        return CustomPSF(psf, support)
    return with_support(psf, support)


def _limits(psf: PSF, given: Mapping[str, tuple[Any, Any]]) -> tuple[Tensor, Tensor]:
    values = psf.parameter_values()
    _check_names(
        given if isinstance(psf, PowerLawPSF) else psf.bounds | dict(given), values, "bounds"
    )
    lower: dict[str, Tensor] = {}
    upper: dict[str, Tensor] = {}
    for name, value in values.items():
        pair = given.get(name, psf.bounds.get(name, (None, None)))
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"The bounds of {name} are {pair!r}; give (lower, upper).")
        for limits, limit, none in zip((lower, upper), pair, (-math.inf, math.inf), strict=True):
            what = f"A bound of {name}"
            limit = as_tensor(none if limit is None else limit, what, torch.float64, "cpu")
            limits[name] = broadcast(limit, what, value.shape)
        if not (lower[name] <= upper[name]).all():
            raise InputError(f"The bounds of {name} are {pair!r}; the lower must come first.")
    if isinstance(psf, PowerLawPSF):
        for corner in (lower, upper):
            extremes: dict[str, Any] = {name: v.nan_to_num() for name, v in corner.items()}
            try:
                PowerLawPSF(**extremes)
            except InputError as error:
                raise InputError(f"The bounds allow a PSF that cannot be: {error}") from None
    return flatten(lower), flatten(upper)


def _held(values: Mapping[str, Tensor], frozen: Collection[str]) -> Tensor:
    """Those named, and those that need no gradient unless none does, as in a fitted PSF."""
    _check_names(frozen, values, "freeze")
    any_trainable = any(value.requires_grad for value in values.values())
    held = {
        name: torch.full(value.shape, name in frozen or (any_trainable and not value.requires_grad))
        for name, value in values.items()
    }
    return flatten(held)


def _check_names(names: Collection[str], values: Mapping[str, Tensor], option: str) -> None:
    for name in names:
        if name not in values:
            raise InputError(
                f"{option} names {name!r}, but the PSF's parameters are {', '.join(values)}."
            )
