"""What a user should know about a decay fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from semiblind.decays.model import Floats
from semiblind.decays.problem import DecayProblem
from semiblind.optim import PoissonLoss, Result
from semiblind.optim.host import to_host, total
from semiblind.separable import StandardErrors

_VAGUE = 0.5  # the relative standard error at which a rate is not known
_FEW_COUNTS = 50
_POOR = 1.5  # the deviance a sample of the summed curve, beyond which a misfit is worth a word


@dataclass(frozen=True)
class SummedCurve:
    """The sum of all curves over the fitted samples, where a misfit shows best.

    Attributes:
        time: The times.
        counts: The data.
        parts: The fit, with a row for each component in order, then one for any background.
        residuals: The data less the fit, in noise widths.
    """

    time: Floats
    counts: Floats
    parts: Floats
    residuals: Floats

    @classmethod
    def of(cls, fit: DecayProblem, result: Result, errors: StandardErrors) -> "SummedCurve":
        problem, mean = fit.problem, result.mean
        matrix = fit.model(result.y).matrix
        if problem.weights is None:
            parts, variance = result.z.sum(0) * matrix, mean.new_tensor(len(mean))
        else:
            known = problem.weights > 0
            parts = known.to(mean.dtype).T @ result.z * matrix
            variance = problem.weights.reciprocal().where(known, 0).sum(0)
        counts, fitted = problem.data.sum(0), parts.sum(1)
        if fit.counts_photons:
            # Deviance residuals, as a lone count far out in the tail is no surprise.
            deviance = 2 * PoissonLoss().value(fitted, counts).clamp(min=0)
            residuals = deviance.sqrt().copysign(counts - fitted)
        else:
            residuals = (counts - fitted) / (errors.variance * variance).sqrt()
        return cls(fit.curves.time, *(to_host(x).numpy() for x in (counts, parts.T, residuals)))


def diagnose(
    fit: DecayProblem, result: Result, errors: StandardErrors, summed: SummedCurve
) -> Iterator[str]:
    """Warnings about a result whose components are in order."""
    if not result.converged:
        yield result.message
    yield from _component_warnings(fit, result, errors)
    if fit.counts_photons:
        yield from _count_warnings(fit, summed)
    elif _runs_in_waves(summed):
        yield (
            "The residuals of the summed curve run in waves, so the model misses something. Check "
            "them; try a window that starts at the peak, an IRF, a background or more components."
        )


def _runs_in_waves(summed: SummedCurve) -> bool:
    """Whether neighbouring residuals agree more than noise would, whatever its size."""
    r = np.nan_to_num(summed.residuals)
    above_round_off = np.abs(summed.counts - summed.parts.sum(0)).max() > 1e-4 * summed.counts.max()
    return bool(above_round_off and r[1:] @ r[:-1] > max(0.3, 5 / math.sqrt(len(r))) * (r @ r))


def _component_warnings(fit: DecayProblem, result: Result, errors: StandardErrors) -> Iterator[str]:
    count, time = fit.components, fit.curves.time
    logs, spreads = result.y[:count].numpy(), errors.y[:count].numpy()
    rates, used = np.exp(logs), to_host(result.z[:, :count].any(0)).numpy() > 0
    vague = ~(spreads < _VAGUE) | errors.undetermined[:count].numpy()
    alike = np.diff(logs) < np.maximum(np.fmin(spreads[1:], spreads[:-1]), 1e-3)
    causes = [
        *(f"the rate {rate:.3g} has no amplitude" for rate in rates[~used]),
        *(f"the rate {rate:.3g} is barely constrained" for rate in rates[used & vague]),
        *(f"two rates near {rate:.3g} cannot be told apart" for rate in rates[1:][alike]),
    ]
    if causes and count > 1:
        yield (
            f"{count} components are too many for these data: {', and '.join(causes[:2])}. "
            f"Fit fewer components."
        )
    elif causes:
        yield f"The data show no clear decay: {causes[0]}."
    if used[0] and rates[0] * (time[-1] - time[0]) < 0.1:
        remedy = "record for longer" if fit.model.background else "fit a background instead"
        yield f"The rate {rates[0]:.3g} is too slow to show within the window; {remedy}."
    if used[-1] and rates[-1] * np.diff(time).min() > 3:
        yield (
            f"The rate {rates[-1]:.3g} is too fast for the time between samples. It may stand for "
            f"scattered light or noise; start the window later, or fit fewer components."
        )


def _count_warnings(fit: DecayProblem, summed: SummedCurve) -> Iterator[str]:
    misfit = float(np.mean(summed.residuals**2))
    if misfit > max(_POOR, 1 + 4 * math.sqrt(2 / len(summed.time))):
        remedies = ["more components", "a narrower window"]
        remedies += ["a background"] * (not fit.model.background) + ["an IRF"] * (not fit.response)
        yield (
            f"The model misses the summed curve by {math.sqrt(misfit):.2g} times its noise, so the "
            f"standard errors are too small. Check the residuals; try {' or '.join(remedies)}."
        )
    data = fit.problem.data
    if total(torch.frac(data)):
        yield (
            "The counts are not whole numbers. Under the Poisson loss the standard errors hold "
            "only for photon counts; for other units use the loss 'gaussian'."
        )
    elif len(data) > 1 and (each := summed.counts.sum() / len(data)) < _FEW_COUNTS:
        yield (
            f"The curves hold only {each:.2g} counts each, so fitting their amplitudes biases the "
            f"rates by more than the standard errors say. Add neighbouring curves together."
        )
