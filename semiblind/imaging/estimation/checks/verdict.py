"""Judging a fit: its held-out error, the harm of any misfit, what would help, and its errors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from semiblind.imaging.estimation.checks.advice import Outcome, faint_change, try_option
from semiblind.imaging.estimation.checks.errors import parameter_covariance
from semiblind.imaging.estimation.checks.held_out import has_misfit, held_out_error, sensor_noise
from semiblind.imaging.estimation.coarse.priors import LEAST_PLACES
from semiblind.imaging.estimation.frames import OccultedFrames
from semiblind.imaging.estimation.solution import Fitted, Outside

_GROSS = 0.05  # a held-out error that is a misfit, however small the occulters
_HELPS = 0.8  # an option helps if it leaves at most this share of the held-out error
_LIKELIER = 25.0  # and makes the data likelier by this much, in χ²


@dataclass(frozen=True)
class Verdict:
    """What the checks found.

    Attributes:
        covariance: That of y, with the doubts about the model.
        unexplained: The signed held-out error, if it was needed and the mask could be split.
        misfits: Whether the residuals have more structure than the sensor's noise explains.
        helpful: The unused options that lower the held-out error, the best first.
        blur: How much the noise in the PSF changes the faint parts of the corrected frames.
        guessed_light: How much the light from outside changes them, if the data do not confirm it.
    """

    covariance: Tensor
    unexplained: float | None
    misfits: bool
    helpful: dict[str, Outcome]
    blur: float
    guessed_light: float = 0.0


def judge(frames: OccultedFrames, fitted: Fitted, *, outside: Outside, self_check: bool) -> Verdict:
    """Check a fit, and widen its errors by what the checks leave in doubt."""
    fit, residual = fitted.linear, fitted.residual
    given = (frames.sensor.noise or 0) / frames.unit
    covariance = parameter_covariance(fitted, given**2)
    noise = sensor_noise(fit, residual)
    misfits, unexplained = has_misfit(fit, residual, noise), None
    if misfits or self_check or fitted.trials is not None:  # on the fast route it costs nothing
        unexplained = held_out_error(fitted.with_columns(), fitted.prior, noise)
        misfits |= abs(unexplained or 0) > _GROSS
    if fitted.trials is None:
        return Verdict(covariance, unexplained, misfits, {}, 0.0)

    values, vectors = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0))
    columns = fit.rows_without_glow(fitted.prior.glow)[:, :-1]
    blur = faint_change(fit, (columns @ (vectors * values.clamp(min=0).sqrt())).T)
    names = (
        _worth_trying(frames, fitted) if misfits and unexplained else ["context"] * outside.in_doubt
    )
    trials = fitted.trials(names)
    outcomes = {name: try_option(fitted, trial, noise) for name, trial in trials.items()}
    helpful = _helpful(outcomes, abs(unexplained), outside) if misfits and unexplained else {}
    doubts = [outcome.doubt for name, outcome in helpful.items() if name != "context"][:1]
    if "context" in outcomes and (outside.in_doubt or "context" in helpful):
        doubts.append(outcomes["context"].doubt)
        if outside.other is not None and (not outside.is_decisive or "context" in helpful):
            # The truth may lie anywhere between the two boundaries.
            doubts.append((change := outside.other - fitted.result.y).outer(change) / 4)
    if outside.is_bright:
        doubts.append(_beyond_the_support(fitted))
    is_guess = fitted.boundary == "reflect" and not outside.is_decisive
    # Together, the columns of that trial are the light of the frame's mirror images.
    mirrored = faint_change(fit, trials["context"].columns.sum(1)) if is_guess else 0.0
    return Verdict(sum(doubts, covariance), unexplained, misfits, helpful, blur, mirrored)


def _helpful(outcomes: dict[str, Outcome], error: float, outside: Outside) -> dict[str, Outcome]:
    """The two likeliest options that predict better.

    A few occulters may be too few to confirm any. The likeliest then stands, unless it is a glow,
    which can fit any one occulter. Frames that look like a cut-out need no such proof of a context.
    """
    likely = [item for item in outcomes.items() if item[1].gain > _LIKELIER]
    likely.sort(key=lambda item: -item[1].gain)
    confirmed = [item for item in likely if item[1].error < _HELPS * error]
    best = confirmed[:2] or [item for item in likely if item[0] != "background"][:1]
    is_cut_out = outside.is_bright and outside.in_doubt
    return dict(best + [item for item in likely if item[0] == "context" and is_cut_out])


def _beyond_the_support(fitted: Fitted) -> Tensor:
    """The doubt about alpha from wings that go on past the support, as in their last octave."""
    wings = fitted.parameters.wings(fitted.result.y)
    x, y, area = wings.nodes()
    light = wings(x, y) * area
    last = light[x.hypot(y) > math.hypot(*wings.support) / 4].sum() / light.sum()
    last /= max(2 ** (float(wings.values["beta"][-1]) - 2) - 1, 1)
    alpha = wings.values["alpha"]
    return fitted.penalty.centre.diag() * (alpha * (1 - alpha) * last) ** 2


def _worth_trying(frames: OccultedFrames, fitted: Fitted) -> list[str]:
    values = fitted.parameters.psf.parameter_values()
    is_ruled_out = {
        "angular": "angular" in values,
        "varying": "varying" in values or frames.patches.places < LEAST_PLACES,
        "context": bool(frames.views) or fitted.boundary == "periodic",
        "background": fitted.glow is not None,
    }
    return [name for name, ruled_out in is_ruled_out.items() if not ruled_out]
