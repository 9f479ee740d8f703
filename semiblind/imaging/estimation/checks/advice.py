"""Trying the options that a fit did not use, on held-out light."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from semiblind.imaging.estimation.checks.held_out import held_out_error
from semiblind.imaging.estimation.coarse.priors import beside_a_glow
from semiblind.imaging.estimation.linear import LinearFit, Prior
from semiblind.imaging.estimation.solution import Fitted, Trial


class Outcome(NamedTuple):
    """What an option would do.

    Attributes:
        error: The held-out error with it, as a share of the light.
        change: How much it would change the faint parts of the corrected frames, as a share.
        gain: How much likelier it makes the data, in χ², after the cost of its freedom.
        doubt: The second moment of the change that it would make to y.
    """

    error: float
    change: float
    gain: float
    doubt: Tensor


def try_option(fitted: Fitted, trial: Trial, noise: Tensor) -> Outcome:
    """Add a trial's columns to the fit's. `noise` is as for `held_out_error`."""
    fit, y, width = fitted.linear, fitted.result.y, fitted.penalty.noise
    wider = replace(fit, columns=torch.cat([fit.columns, trial.columns], 1))
    wider = wider if trial.glow is None else replace(wider, glow=trial.glow)
    solution = wider.solve(_prior(fitted, trial, width))
    # The misfit that the option removes must not go on weighing its prior.
    for _ in range(2):
        left = solution.residual
        width = min(width, (wider.variance(left) * wider.inflation(left)) ** 0.5) or width
        solution = wider.solve(prior := _prior(fitted, trial, width))

    step, plain = (
        solution.step[: len(y)],
        fitted.penalty.for_noise(width).on_step(fitted.parameters, y),
    )
    spread = wider.inverse_information(prior)[: len(y), : len(y)] - fit.inverse_information(plain)
    values, vectors = torch.linalg.eigh(spread)
    doubt = step.outer(step) + width**2 * (vectors * values.clamp(min=0)) @ vectors.T
    error = abs(held_out_error(wider, prior, noise) or 0)
    gain = fit.surprise(plain, width) - wider.surprise(prior, width)
    return Outcome(error, faint_change(fit, solution.residual - fitted.residual), gain, doubt)


def _prior(fitted: Fitted, trial: Trial, width: float) -> Prior:
    """The fit's priors and the trial's, weighed for white noise of this width."""
    penalty = fitted.penalty.for_noise(width)
    if trial.glow_sizes is not None:
        penalty = beside_a_glow(penalty, trial.glow_sizes)
    own = penalty.on_step(fitted.parameters, fitted.result.y)
    matrix = torch.block_diag(own.matrix, width**2 * trial.prior)
    return Prior(matrix, nn.functional.pad(own.pull, (0, len(trial.prior))), own.glow)


def faint_change(fit: LinearFit, changes: Tensor) -> float:
    """The rms of changes at the probes, as a share of the faintest quarter of the lit scene.

    One factor for the whole frame is forgiven. Several rows of changes add in squares.
    """
    is_probe = fit.patches.count == 0
    scene, changes = fit.pooled.light[is_probe], changes.reshape(-1, len(is_probe))[:, is_probe]
    is_lit = scene > 0.2 * scene.mean().abs()
    if not is_lit.any():
        return 0.0
    scene, order = scene[is_lit].sort()
    relative, quarter = changes[:, is_lit][:, order] / scene, max(len(scene) // 4, 1)
    errors = relative[:, :quarter] - relative[:, -quarter:].mean(1, keepdim=True)
    return float(errors.square().sum(0).mean().sqrt())
