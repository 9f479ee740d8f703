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
    ANGULAR_SHAPE,
    PSF,
    TERMS,
    CustomPSF,
    PowerLawPSF,
    TabulatedPSF,
    Wings,
    flatten,
    unflatten,
    wings_of,
    with_support,
)
from semiblind.optim import Box

# The expected size of the exponents' first and second differences. Real wings steepen or flatten
# steadily, while noise makes neighbouring exponents swing against each other.
_DIFFERENCES = {1: 1.0, 2: 0.3}
# The same for `steadiness`: how far the innermost exponents may bend, and neighbours differ.
_SHOULDER, _STEP = 0.5, 2.5
# `angular` has two priors. Its lobes are the first odd harmonics of the direction, which make
# wings lopsided, and its arms are the rest. As shares of their size: both keep their strength
# outward, and most arms have a twin opposite. Neighbouring directions are free, as arms are narrow.
_LOBES, _OUTWARD, _OPPOSITE = (1, 3), 0.3, 0.2


class Parameters:
    """y holds the PSF's free parameters and then, if it is fitted, the offset.

    `margin` is the radius within which the data say nothing, and `added` names optional parameters.

    Attributes:
        psf: A float64 copy of the user's start, on the CPU and with a support.
        free: True for the PSF's parameters, flattened, that are in y.
        names: The name of each entry of y, such as "beta[3]".
        start: The first y.
        bounds: The box that holds y.
        is_flattened: Whether the wings were made flat within the margin.
    """

    def __init__(
        self,
        psf: Any,
        support: tuple[int, ...],
        *,
        freeze: Collection[str],
        bounds: Mapping[str, tuple[Any, Any]],
        offset: bool,
        margin: float = 1.0,
        added: Collection[str] = (),
    ) -> None:
        self.psf, self.has_offset = _as_model(psf, support), bool(offset)
        freeze = [freeze] if isinstance(freeze, str) else list(freeze)
        if "all" in freeze:
            freeze = list(self.psf.parameter_values())
        _extend(self.psf, added)
        self.is_flattened = not {"alpha", "beta"} & {*freeze} and _flatten(self.psf, margin)
        values = self._values = self.psf.parameter_values()
        if offset and "offset" in values:
            raise InputError("The model has a parameter named offset too; rename it.")
        lower, upper = _limits(self.psf, bounds)
        held = _held(values, freeze)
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
        self._all_names, self._limits = names, (lower, upper)
        self._set_free(~held & (lower < upper))
        if isinstance(self.psf, CustomPSF):
            self.psf.check(self.free)

    def _set_free(self, free: Tensor) -> None:
        self.free, self._slots = free, free.nonzero()[:, 0]
        self._roughness: dict[str, Tensor] = {}
        (lower, upper), extra = self._limits, self._point.new_zeros(int(self.has_offset))
        self.names = [self._all_names[slot] for slot in self._slots.tolist()]
        self.names += ["offset"] * self.has_offset
        self.start = torch.cat([self._point[free], extra])
        self.bounds = Box(
            torch.cat([lower[free], extra - math.inf]), torch.cat([upper[free], extra + math.inf])
        )

    def fits(self, name: str) -> bool:
        """Whether the PSF has a parameter of this name that is not frozen."""
        return any(own.partition("[")[0] == name for own in self.names)

    def holding(self, name: str) -> "Parameters":
        """The same with one more parameter frozen."""
        other = copy.copy(self)
        other._set_free(self.free & ~_named(self._values, [name]))
        return other

    def taken_from(self, other: "Parameters", y: Tensor) -> Tensor:
        """The y of these parameters, from that of others of the same PSF."""
        return torch.cat([other.vector(y)[self._slots], y[len(other._slots) :]])

    def vector(self, y: Tensor) -> Tensor:
        """All of the PSF's parameters at y, flattened."""
        return self._point.index_copy(0, self._slots, y[: len(self._slots)])

    def directions(self) -> Tensor:
        """The unit vector of each free parameter of the PSF."""
        return torch.eye(len(self._point), dtype=torch.float64)[self._slots]

    def wings(self, y: Tensor) -> Wings:
        """The wings of a power law at y."""
        assert isinstance(self.psf, PowerLawPSF)
        return wings_of(self.psf, unflatten(self.vector(y), self._values))

    def steadiness(self, size: float) -> Tensor:
        """Another prior on the exponents, as `roughness` gives one.

        Far out, wings are often a power law with an exponential cut-off, whose exponent grows in
        proportion to the radius. `size` is how far they are expected to stray from that.
        """
        units, ratio = self._units("beta"), math.exp(self.wings(self.start).log_width)
        steps = units.diff(dim=0)
        # The first segments hold the shoulder, which no such law describes.
        sizes = size + _SHOULDER * ratio ** (-2.0 * torch.arange(len(steps[1:])))
        bends = (steps[1:] - ratio * steps[:-1]) / sizes[:, None]
        rows = self._on_y(torch.cat([bends, steps / _STEP]))
        return rows.T @ rows

    def roughness(self, name: str) -> Tensor:
        """The sum of the squares that a prior keeps small, as a form in y.

        It is that on "beta", on "varying", or on the "arms" or the "lobes" of `angular`.
        """
        if name not in self._roughness:
            rows = self.differences(name)
            self._roughness[name] = rows.T @ rows
        return self._roughness[name]

    def differences(self, name: str) -> Tensor:
        """The same as rows on y, without those that involve a frozen entry."""
        parameter = "angular" if name in ("arms", "lobes") else name
        if not isinstance(self.psf, PowerLawPSF) or not self.fits(parameter):
            return self.start.new_zeros(0, len(self.start))
        return self._on_y(_prior_rows(name, self._units(parameter)))

    def _units(self, name: str) -> Tensor:
        """The unit vector of each of a parameter's entries, among all of the PSF's."""
        places = unflatten(torch.arange(len(self._point)), self._values)[name]
        return torch.eye(len(self._point), dtype=torch.float64)[places]

    def _on_y(self, rows: Tensor) -> Tensor:
        rows = rows[~rows[:, ~self.free].any(1)][:, self._slots]
        return torch.nn.functional.pad(rows, (0, int(self.has_offset)))

    @torch.no_grad()
    def fitted(self, y: Tensor, covariance: Tensor) -> PSF:
        """A PSF at y, with its part of y's covariance."""
        psf = copy.deepcopy(self.psf).requires_grad_(False)
        values = psf.parameter_values()
        for name, value in unflatten(self.vector(y), values).items():
            values[name].copy_(value)
        if not (count := len(self._slots)):
            return psf
        # A known PSF keeps the errors of its own fit, unless some of that was fitted again.
        if psf.covariance is None or psf.covariance[self._slots].any():
            psf.covariance = covariance.new_zeros(len(self._point), len(self._point))
        psf.covariance[self._slots[:, None], self._slots] = covariance[:count, :count]
        return psf


def _prior_rows(name: str, entries: Tensor) -> Tensor:
    """Combinations of a parameter's entries that are about 1 in size, along leading axes."""
    if name == "beta":
        return torch.cat([entries.diff(order, 0) / size for order, size in _DIFFERENCES.items()])
    if name == "varying":
        return entries
    count = entries.shape[1]
    is_lobe = torch.isin(torch.arange(count // 2 + 1), torch.tensor(_LOBES))[:, None]
    lobes = torch.fft.irfft(torch.fft.rfft(entries, dim=1) * is_lobe, count, dim=1)
    part = lobes / math.sqrt(entries.shape[0] * count) if name == "lobes" else entries - lobes
    rows = [part, part.diff(dim=0) / _OUTWARD]
    if name == "arms":
        half = count // 2
        rows.append((part[:, :half] - part[:, half : 2 * half]) / _OPPOSITE)
    return torch.cat([some.flatten(0, 1) for some in rows])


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


def _extend(psf: PSF, added: Collection[str]) -> None:
    """Add optional parameters, at the values that change nothing."""
    for name in added:
        if not isinstance(psf, PowerLawPSF):
            raise InputError(f"{name} needs the built-in power law, not a {type(psf).__name__}.")
        if name == "varying" and psf.known_kernel is not None:
            raise InputError("Wings that vary over the field cannot have a known_kernel.")
        if getattr(psf, name) is None:
            start = torch.zeros(ANGULAR_SHAPE if name == "angular" else TERMS, dtype=torch.float64)
            is_trained = any(value.requires_grad for value in psf.parameters())
            setattr(psf, name, torch.nn.Parameter(start, is_trained))
            if psf.covariance is not None:
                is_old = ~_named(psf.parameter_values(), [name])
                old = torch.eye(len(is_old), dtype=torch.float64)[is_old]
                psf.covariance = old.T @ psf.covariance @ old


def _flatten(psf: PSF, margin: float) -> bool:
    """Keep the wings of a power law flat within the margin, unless the user knows them there."""
    if not isinstance(psf, PowerLawPSF) or psf.core_width is not None or psf.flat_radius:
        return False
    if margin <= 1 or psf.alpha.requires_grad != psf.beta.requires_grad:
        return False
    psf.flat_radius = max(min(margin, min(psf.support) / 4), 1)
    return True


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
    fixed = [name for name, value in values.items() if not value.requires_grad]
    return _named(values, [*frozen, *(fixed if len(fixed) < len(values) else ())])


def _named(values: Mapping[str, Tensor], names: Collection[str]) -> Tensor:
    """True for the entries of these parameters, among all of them flattened."""
    return flatten({name: torch.full(value.shape, name in names) for name, value in values.items()})


def _check_names(names: Collection[str], values: Mapping[str, Tensor], option: str) -> None:
    for name in names:
        if name not in values:
            raise InputError(
                f"{option} names {name!r}, but the PSF's parameters are {', '.join(values)}."
            )
