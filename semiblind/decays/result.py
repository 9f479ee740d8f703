"""What `fit_decays` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch

from semiblind._arrays import Array, like
from semiblind._pickles import stable_name
from semiblind.decays.diagnostics import SummedCurve
from semiblind.optim import Iteration

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stable_name
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DecayFit:
    """The result of `fit_decays`. Arrays are of the counts' kind, NumPy or torch.

    Attributes:
        rates: The shared rates, from slow to fast, in one over the unit of time.
        amplitudes: Of shape (..., components), in the same order: the heights at the first fitted
            time or, with an IRF, before the convolution. NaN for a curve that is all missing.
        background: Each curve's constant, which is zero if none was fitted.
        shift: The delay of the IRF, in the unit of time.
        deviance: The Poisson deviance, or the weighted sum of squared residuals.
        window: The first and the last time that were fitted.
        fitted: The model's curves, in the counts' shape, and NaN outside the window.
        stderr: The standard errors of "rates", "lifetimes", "amplitudes", "background", "shift".
        converged: Whether the minimum was reached.
        message: Why the fit stopped.
        history: The steps on all samples, after the start from binned curves. An entry's
            objective is half the deviance, and its y begins with the rates' logarithms.
        warnings: What to know before trusting the result, as plain sentences.
    """

    rates: Array
    amplitudes: Array
    background: Array
    shift: float
    deviance: float
    window: tuple[float, float]
    fitted: Array
    stderr: Mapping[str, Any]
    converged: bool
    message: str
    history: tuple[Iteration, ...]
    warnings: list[str]
    _summed: SummedCurve

    @property
    def lifetimes(self) -> Array:
        """One over the rates, in their order."""
        return 1 / self.rates

    @property
    def mean_lifetime(self) -> Array:
        """Each curve's amplitude-weighted mean lifetime, which is NaN if it has no decay."""
        amplitudes, rates = (torch.as_tensor(x) for x in (self.amplitudes, self.rates))
        return like((amplitudes / rates).sum(-1) / amplitudes.sum(-1), self.amplitudes)

    def plot(self, *, time_unit: str | None = None) -> "Figure":
        """Draw the summed curve with its fit and residuals, and the curves' mean lifetimes."""
        from semiblind.plots.decays import plot_decays

        return plot_decays(self, self._summed, time_unit)

    def __repr__(self) -> str:
        rows = (f"rate {rate}, lifetime {lifetime}" for rate, lifetime in self._rows())
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        return "\n  ".join([self._title(), *rows, *self._notes(), *warnings])

    def _repr_html_(self) -> str:
        from semiblind.plots.html import card

        header = ("Rate", "Lifetime")
        return card(
            self._title(), header, self._rows(), notes=self._notes(), warnings=self.warnings
        )

    def _title(self) -> str:
        count = math.prod(self.amplitudes.shape[:-1])
        return (
            f"DecayFit: {count} curve{'s' * (count != 1)}, times {self.window[0]:g} to "
            f"{self.window[1]:g}, deviance {self.deviance:.8g}"
        )

    def _rows(self) -> list[tuple[str, ...]]:
        columns = (
            map(_with_error, getattr(self, name), self.stderr[name])
            for name in ("rates", "lifetimes")
        )
        return list(zip(*columns, strict=True))

    def _notes(self) -> list[str]:
        shift = f"IRF shift {_with_error(self.shift, self.stderr['shift'])}"
        return [shift, self.message] if self.shift else [self.message]


def _with_error(value: Any, error: Any) -> str:
    return f"{float(value):.5g} ± {float(error):.2g}"
