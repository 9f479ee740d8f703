"""What a fit leaves in the dark region: how large it is, and how far from white noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from semiblind.optim import HuberLoss, Loss

_PATCH_SIDES = (4, 8, 16, 32, 64)  # pixels
_LEAST_PATCHES = 8


class Patchiness(NamedTuple):
    """Structure in the residuals, from correlated noise or from a model that does not fit.

    Attributes:
        inflation: How many pixels are worth one independent pixel.
        share: The part of the residuals' root mean square that survives averaging over patches.
    """

    inflation: float = 1.0
    share: float = 0.0


def patchiness(residual: Tensor, used: Tensor) -> Patchiness:
    """Compare the means over patches of several sizes with those that white noise would give."""
    sums, counts = residual * used, used.to(residual.dtype)
    variance = float(sums.square().sum() / counts.sum())
    found, previous = Patchiness(), 1
    for side in _PATCH_SIDES if variance else ():
        sums, counts = (
            nn.functional.avg_pool2d(x, side // previous, ceil_mode=True, divisor_override=1)
            for x in (sums, counts)
        )
        full, previous = counts >= side**2 / 4, side
        if (patches := int(full.count_nonzero())) < _LEAST_PATCHES:
            break
        ratio = float((sums[full].square() / counts[full]).mean()) / variance
        if ratio > max(1 + 5 * math.sqrt(2 / patches), found.inflation):
            found = Patchiness(ratio, math.sqrt((ratio - 1) / float(counts[full].mean())))
    return found


def scatter(loss: Loss, mean: Tensor, data: Tensor) -> float:
    """The width of the residuals at unit weight; one that ignores outliers if the loss does."""
    if isinstance(loss, HuberLoss):
        return float((mean - data).abs().median()) / 0.6745
    return float((loss.weight(mean, data) * (mean - data).square()).mean().sqrt())


def dispersion(loss: Loss, mean: Tensor, data: Tensor, used: Tensor, parameters: int) -> float:
    """The variance by which the inverse Schur complement is scaled to give the covariance."""
    count = int(used.count_nonzero())
    weight, square = loss.weight(mean, data), (mean - data).square()
    if isinstance(loss, HuberLoss):
        # The sandwich estimate, for a Hessian that has the weights in place of the curvature.
        inliers = loss.curvature(mean, data)[used].mean().clamp(min=1 / count)
        weight = weight.square() * weight[used].mean() / inliers**2
    # Lit pixels take up a little of the dark ones' noise, so all of them count.
    return float(torch.sum(weight * square)) / (count - parameters)
