"""The self-check: how well the fit predicts light that it has not seen.

Whole occulters are held out in turn or, of a single one, its deep half. The error is the rms over
the quadrants of their deep and shallow halves, so that errors of opposite sign do not cancel.
"""

import math

from torch import Tensor

from semiblind.imaging.estimation.linear import SENSOR_RANGE, LinearFit, Prior
from semiblind.imaging.estimation.patches import NO_FOLD

_LEAST_PIXELS = 15  # in what is held out, and in what is left
_MISFIT = 2.0  # the least ratio of the regions' squared residuals to what the noise explains


def held_out_error(fit: LinearFit, prior: Prior, noise: Tensor) -> float | None:
    """The share of the held-out light that is mispredicted, with the sign of the mean error.

    `noise` is the variance of each patch's weighted sum, which is no error of the prediction.
    None if the mask is too small to be split.
    """
    folds, count = fit.patches.folds(), fit.patches.count
    sizes = (folds + 1).bincount(count)
    if min(sizes[1:].sum(), sizes.sum() - sizes[1:].max() if len(sizes) > 1 else 0) < _LEAST_PIXELS:
        return None
    residual = fit.held_out(prior, folds)
    error = fit.regional_error(residual, folds != NO_FOLD, noise)
    return math.copysign(error, float((fit.pooled.weight * residual).sum()))


def sensor_noise(fit: LinearFit, residual: Tensor) -> Tensor:
    """The variance of each patch's weighted sum, were the model right. Noise may be correlated."""
    rest, sizes = (
        residual - fit.regional_means(residual),
        fit.patches.region.bincount(fit.patches.count),
    )
    # Taking a small region's mean off also takes much of its correlated noise.
    kept = 1 - min(SENSOR_RANGE**2 * float(sizes.sum() / sizes.square().sum()), 0.7)
    return fit.energy(rest) * (1 + (fit.inflation(rest, SENSOR_RANGE) - 1) / kept)


def has_misfit(fit: LinearFit, residual: Tensor, noise: Tensor) -> bool:
    """Whether the residuals have more structure than the sensor's noise explains."""
    region, weight = fit.patches.region, fit.pooled.weight
    totals = region.bincount(weight)
    expected = float((region.bincount(noise)[totals > 0] / totals[totals > 0]).sum())
    regions = int(totals.count_nonzero())
    return fit.regional_squares(residual) > expected * max(_MISFIT, 1 + 5 * math.sqrt(2 / regions))
