"""The covariance of y.

The Schur complement B is the information, with the scenes fitted alongside, and σ² B⁻¹ would be
the covariance under white noise. Photon noise is not white: it is stronger where the shadow is
brighter. So on the patches, the sandwich estimate Λ is formed in units in which the information is
the identity, and it takes the place of σ². Correlated residuals multiply it by their inflation.
"""

import torch
from torch import Tensor

from semiblind.imaging.estimation.solution import Fitted
from semiblind.optim.uncertainty import covariance

_ENOUGH_PIXELS = 500  # with fewer, the sandwich is too noisy to beat a single variance


def parameter_covariance(fitted: Fitted, least_variance: float) -> Tensor:
    """The covariance under the fit's own model. `least_variance` is the user's figure, or zero."""
    fit, y, residual, prior = fitted.linear, fitted.result.y, fitted.residual, fitted.prior
    if not len(y):
        return y.new_zeros(0, 0)
    pooled, inflation = fit.pooled, fit.inflation(residual)
    # Under the Huber loss, the information has the weights in place of the curvature.
    robust = float(pooled.weight.sum() / pooled.curvature.sum().clamp(min=1)) ** 2
    robust = robust if (pooled.weight != pooled.curvature).any() else 1.0
    energy = fit.energy(residual) * robust
    variance = fitted.variance
    if variance is None:
        variance = (
            fit.variance(residual) if robust == 1 else float(energy.sum() / pooled.weight.sum())
        )
    boost = inflation * max(least_variance / variance, 1) if variance else 1.0
    scale = max(variance * boost, least_variance)
    lower, upper = fitted.parameters.bounds.limits(y)
    vague = (12 * scale / (upper - lower).square()).diag()
    information = vague if fitted.result.schur is None else vague + fitted.result.schur
    plain = covariance(information, torch.ones_like(y, dtype=torch.bool), scale)
    if fitted.variance is not None or fit.patches.count.sum() < _ENOUGH_PIXELS:
        return plain

    gram, _ = fit.without_glow(prior.glow)
    columns = fit.rows_without_glow(prior.glow)[:, :-1]
    excess = columns.T @ (columns * (boost * energy - scale * pooled.weight)[:, None])
    roots, failures = torch.linalg.cholesky_ex(
        torch.stack([gram[:-1, :-1] + prior.matrix, information])
    )
    if failures.any():
        return plain
    half = torch.linalg.solve_triangular(roots[0], excess, upper=False)
    whitened = torch.linalg.solve_triangular(roots[0], half.T, upper=False)
    half = torch.linalg.solve_triangular(roots[1].T, whitened, upper=True)
    result = plain + torch.linalg.solve_triangular(roots[1].T, half.T, upper=True)
    return (result + result.T) / 2
