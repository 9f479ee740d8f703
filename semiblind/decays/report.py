"""From the Newton loop's result to a `DecayFit` in the user's shapes and units."""

from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from semiblind._arrays import Array, like
from semiblind.decays.batches import Batches
from semiblind.decays.diagnostics import SummedCurve, curve_sums, diagnose
from semiblind.decays.result import DecayFit
from semiblind.optim import Result
from semiblind.separable import Information, standard_errors


def report(batches: Batches, result: Result, missing: np.ndarray, notes: list[str]) -> DecayFit:
    """Gather a result whose components are in order, with `notes` as its first warnings.

    The curves that were not fitted get zeros, or NaN if they are among the `missing`.
    """
    recording, setup, first = batches.recording, batches.setup, batches.first
    count, by_qr, whole = setup.components, first.needs_qr, None
    if len(batches.rows) > 1:
        shares = (Information.of(f.problem, r, by_qr=by_qr) for f, r in batches.split(result))
        whole = reduce(add, shares)

    # The last column of z is the background, which stays zero in a model that has none.
    z, z_errors, fitted = (_blank(batches, n) for n in (count + 1, count + 1, len(recording.time)))
    sums, has_fractions = [], False
    for rows, (fit, part) in zip(batches.rows, batches.split(result), strict=True):
        errors = standard_errors(fit.problem, part, by_qr=by_qr, whole=whole)
        index, columns = torch.from_numpy(rows.copy()), slice(part.z.shape[1])
        z[index, columns], z_errors[index, columns] = part.z.to(z), errors.z.to(z)
        fitted[index, setup.window] = part.mean.to(z)
        sums.append(curve_sums(fit, part))
        has_fractions = has_fractions or bool(fit.problem.data.frac().any())
    for values in (z, z_errors, fitted):
        values[torch.from_numpy(missing)] = torch.nan
    fitted[:, : setup.window.start] = fitted[:, setup.window.stop :] = torch.nan
    summed = SummedCurve.of(first, np.sum(sums, axis=0), errors.variance)

    def shared(values: Tensor) -> Array:
        return like(values.to(z.dtype), recording.counts)

    def each(values: Tensor) -> Array:
        return shared(values.reshape(recording.shape + values.shape[1:]))

    rates, interval = result.y[:count].exp(), setup.response.interval if setup.response else 0.0
    return DecayFit(
        rates=shared(rates),
        amplitudes=each(z[:, :count]),
        background=each(z[:, count]),
        shift=float(result.y[count:].sum()) * interval,
        deviance=2 * result.objective,
        window=(float(summed.time[0]), float(summed.time[-1])),
        fitted=each(fitted),
        stderr={
            "rates": shared(errors.y[:count] * rates),
            "lifetimes": shared(errors.y[:count] / rates),
            "amplitudes": each(z_errors[:, :count]),
            "background": each(z_errors[:, count]),
            "shift": float(errors.y[count:].sum()) * interval,
        },
        converged=result.converged,
        message=result.message,
        history=result.history,
        warnings=[*notes, *diagnose(first, result, errors, summed, has_fractions=has_fractions)],
        _summed=summed,
    )


def _blank(batches: Batches, columns: int) -> Tensor:
    """A row of zeros for every curve, in the place where the user keeps the counts."""
    counts = batches.recording.counts
    home = counts.device if isinstance(counts, Tensor) else "cpu"
    return torch.zeros(len(counts), columns, dtype=batches.recording.like.dtype, device=home)
