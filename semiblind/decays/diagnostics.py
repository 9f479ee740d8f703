"""What a user should know about a decay fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from semiblind.decays.model import Floats
from semiblind.decays.problem import DecayProblem
from semiblind.optim import PoissonLoss, Result
from semiblind.optim.host import to_host
from semiblind.separable import StandardErrors

_VAGUE = 0.5  # the relative standard error at which a rate is not known
_FEW_COUNTS = 50  # in a curve: with fewer, fitting its amplitudes biases the rates
_FAINT = 2e-3  # of the peak: less light from earlier pulses hardly changes a lifetime
_POOR = 1.5  # the summed curve's deviance per sample, above which the user is warned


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
    def of(cls, fit: DecayProblem, sums: Floats, variance: float) -> "SummedCurve":
        """From the `curve_sums` of all batches, and the variance of a value with weight one."""
        counts, spread, parts = sums[0], sums[1], sums[2:]
        fitted = parts.sum(0)
        if fit.counts_photons:
            # Deviance residuals: dividing by √mean would make a lone count in the tail an outlier.
            losses = PoissonLoss().value(torch.from_numpy(fitted), torch.from_numpy(counts))
            residuals = np.copysign(np.sqrt(2 * losses.numpy().clip(min=0)), counts - fitted)
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                residuals = (counts - fitted) / np.sqrt(variance * spread)
        return cls(fit.curves.time, counts, parts, residuals)


def curve_sums(fit: DecayProblem, result: Result) -> Floats:
    """Rows that are summed over the curves: the data, one over the weights, and the fit's parts."""
    data, weights, matrix = fit.problem.data, fit.problem.weights, fit.model(result.y).matrix
    if weights is None:
        parts, spread = result.z.sum(0) * matrix, torch.full_like(data[0], len(data))
    else:
        known = weights > 0
        parts = known.to(data.dtype).T @ result.z * matrix
        spread = weights.reciprocal().where(known, 0).sum(0)
    return to_host(torch.vstack([data.sum(0), spread, parts.T])).numpy()


def diagnose(
    fit: DecayProblem,
    result: Result,
    errors: StandardErrors,
    summed: SummedCurve,
    *,
    has_fractions: bool,
) -> Iterator[str]:
    """Warnings about a result whose components are in order."""
    if not result.converged:
        yield result.message
    yield from _component_warnings(fit, result, errors)
    if _may_hold_earlier_pulses(fit, result, summed):
        yield (
            "There is light before the rise, which may be left from earlier pulses and would make "
            "the lifetimes too short. Give the period, the time between pulses."
        )
    if fit.counts_photons:
        yield from _count_warnings(fit, summed, len(result.z), has_fractions)
    elif _runs_in_waves(summed):
        yield (
            "The residuals of the summed curve run in waves, so the model misses something. Check "
            "them; try a window that starts at the peak, an IRF, a background or more components."
        )


def _may_hold_earlier_pulses(fit: DecayProblem, result: Result, summed: SummedCurve) -> bool:
    """Whether the decay outlasts the record, and light before the rise may be its tail.

    A tail falls at the slowest rate, while a background is flat.
    """
    if fit.response is None or fit.setup.period < math.inf:
        return False
    early = summed.counts[: fit.response.samples_before(float(result.y[-1]))]
    if len(early) < 4:
        return False
    decay, noise = summed.parts[: fit.components].sum(0), np.diff(early).std() / math.sqrt(2)
    most = min(decay[-1], early.mean())
    if most < max(_FAINT * decay.max(), 3 * noise / math.sqrt(len(early))):
        return False
    tail = np.exp(-math.exp(result.y[0]) * (summed.time[: len(early)] - summed.time[0]))
    slope = tail / tail.mean() - 1
    seen, doubt = slope @ early / (slope @ slope), 3 * noise / np.linalg.norm(slope)
    return bool(seen > min(doubt + _FAINT * decay.max(), most - doubt))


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
    limits = fit.setup.limits
    for rate in rates[np.isin(logs, limits.given) & (limits.lower < limits.upper)]:
        yield (
            f"The rate {rate:.3g} (lifetime {1 / rate:.3g}) ended on its bound, where a standard "
            f"error says little; widen the bound, or freeze the rate."
        )
    if used[0] and rates[0] * (time[-1] - time[0]) < 0.1:
        remedy = "record for longer" if fit.model.background else "fit a background instead"
        yield f"The rate {rates[0]:.3g} is too slow to show within the window; {remedy}."
    if used[-1] and rates[-1] * np.diff(time).min() > 3:
        yield (
            f"The rate {rates[-1]:.3g} is too fast for the time between samples. It may stand for "
            f"scattered light or noise; start the window later, or fit fewer components."
        )


def _count_warnings(
    fit: DecayProblem, summed: SummedCurve, curves: int, has_fractions: bool
) -> Iterator[str]:
    misfit = float(np.mean(summed.residuals**2))
    if misfit > max(_POOR, 1 + 4 * math.sqrt(2 / len(summed.time))):
        remedies = ["more components", "a narrower window"]
        remedies += ["a background"] * (not fit.model.background) + ["an IRF"] * (not fit.response)
        yield (
            f"The model misses the summed curve by {math.sqrt(misfit):.2g} times its noise, so the "
            f"standard errors are too small. Check the residuals; try {' or '.join(remedies)}."
        )
    if has_fractions:
        yield (
            "The counts are not whole numbers. Under the Poisson loss the standard errors hold "
            "only for photon counts; for other units use the loss 'gaussian'."
        )
    elif curves > 1 and (each := summed.counts.sum() / curves) < _FEW_COUNTS:
        yield (
            f"The curves hold only {each:.2g} counts each, so fitting their amplitudes biases the "
            f"rates by more than the standard errors say. Add neighbouring curves together."
        )
