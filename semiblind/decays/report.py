"""From the Newton loop's result to a `DecayFit` in the user's shapes and units."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from semiblind._arrays import Array, like
from semiblind.decays.curves import Curves
from semiblind.decays.diagnostics import SummedCurve, diagnose
from semiblind.decays.problem import DecayProblem
from semiblind.decays.result import DecayFit
from semiblind.optim import Result
from semiblind.separable import standard_errors


@dataclass(frozen=True)
class Placement:
    """Where the fitted curves and samples lie among those that the user gave.

    Attributes:
        curves: All that were given.
        rows: True for the curves that were fitted.
        samples: The samples that were.
        original: The user's counts, whose kind of array is returned.
    """

    curves: Curves
    rows: Tensor
    samples: slice
    original: Any

    def spread(self, values: Tensor) -> Tensor:
        """Give every curve a row: zero for an empty one, and NaN for one that is all missing."""
        if len(values) < len(self.rows):
            values = values.new_zeros(len(self.rows), values.shape[1]).index_put(
                (self.rows,), values
            )
            if self.curves.weights is not None:
                values[~self.curves.weights[:, self.samples].any(1)] = torch.nan
        return values.reshape(*self.curves.shape, -1)

    def returned(self, values: Tensor) -> Array:
        return like(values.to(self.curves.counts.dtype), self.original)


def report(fit: DecayProblem, result: Result, placement: Placement, notes: list[str]) -> DecayFit:
    """Gather a result whose components are in order, with `notes` as its first warnings."""
    errors, count = standard_errors(fit.problem, result, by_qr=fit.needs_qr), fit.components
    summed, returned = SummedCurve.of(fit, result, errors), placement.returned
    rates, interval = result.y[:count].exp(), fit.response.interval if fit.response else 0.0
    # The added column is the background of a model that has none.
    z, z_errors = (
        placement.spread(torch.nn.functional.pad(values, (0, 1))) for values in (result.z, errors.z)
    )
    margins = placement.samples.start, len(placement.curves.time) - placement.samples.stop
    fitted = torch.nn.functional.pad(placement.spread(result.mean), margins, value=torch.nan)
    return DecayFit(
        rates=returned(rates),
        amplitudes=returned(z[..., :count]),
        background=returned(z[..., count]),
        shift=float(result.y[count:].sum()) * interval,
        deviance=2 * result.objective,
        window=(float(fit.curves.time[0]), float(fit.curves.time[-1])),
        fitted=returned(fitted),
        stderr={
            "rates": returned(errors.y[:count] * rates),
            "lifetimes": returned(errors.y[:count] / rates),
            "amplitudes": returned(z_errors[..., :count]),
            "background": returned(z_errors[..., count]),
            "shift": float(errors.y[count:].sum()) * interval,
        },
        converged=result.converged,
        message=result.message,
        history=result.history,
        warnings=[*notes, *diagnose(fit, result, errors, summed)],
        _summed=summed,
    )
