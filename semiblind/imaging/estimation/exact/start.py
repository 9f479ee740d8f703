"""The start of a PSF fit, from the dark pixels alone.

The noise sets the penalty, and the fit shows the noise, so the two are found in rounds.
"""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from semiblind.imaging.estimation.exact.blur_model import BlurModel
from semiblind.imaging.estimation.exact.dark_model import DarkModel, DarkPixels
from semiblind.imaging.estimation.frames import OccultedFrames
from semiblind.imaging.estimation.parameters import Parameters
from semiblind.imaging.estimation.solution import Callback
from semiblind.imaging.sensor import NORMAL_MAD, noise_level
from semiblind.optim import (
    Damping,
    HuberLoss,
    Iteration,
    Loss,
    MixedStep,
    Options,
    Problem,
    minimize,
)

NEAR_THE_ANSWER = Damping(initial=1e-9, grow=100)
_LEAST_NOISE = 1e-7  # of the mean brightness; CG cannot resolve the tolerances of a lower one
_ROUNDS, _STEPS = 6, 12


class Start(NamedTuple):
    """A first y and z. The effective noise is the white noise that would mislead as much."""

    y: Tensor
    scene: Tensor
    noise: float
    effective_noise: float
    history: tuple[Iteration, ...]


def find_start(
    frames: OccultedFrames,
    blur: BlurModel,
    smoothness: float,
    near: Start | None,
    callback: Callback,
) -> Start:
    """Fit the PSF to the dark pixels."""
    data = frames.observed.data
    model = DarkModel(blur, data, DarkPixels.of(frames.used))
    noise = frames.noise(float(noise_level(data, frames.used)))
    start = near or Start(blur.parameters.start, data, noise, noise, ())
    for _ in range(_ROUNDS):
        start, settled = _round(frames, model, smoothness, start, callback)
        if model.capped and not blur(start.y).sharp:
            model = replace(model, capped=False)
        elif settled:
            break
    return start


def penalty_root(parameters: Parameters, smoothness: float, noise: float) -> Tensor:
    """The matrix R of the penalty on y. In proportion to the noise, it is a fixed prior."""
    return smoothness * noise * parameters.differences("beta")


def _round(
    frames: OccultedFrames, model: DarkModel, smoothness: float, start: Start, callback: Callback
) -> tuple[Start, bool]:
    """A better start, and whether another round would leave it as it is."""
    measured, is_near, parameters = model.measured, bool(start.history), model.blur.parameters
    loss = frames.loss(start.noise, frames.observed, model.select)
    penalty = penalty_root(parameters, smoothness, start.effective_noise)
    problem = Problem(model, measured, loss=loss, y_bounds=parameters.bounds, y_penalty=penalty)
    options = Options(
        max_iterations=_STEPS,
        tolerance=1 / measured.numel(),  # half the variance of the noise
        absolute_tolerance=max(model.resolution, start.effective_noise**2 / 10),
        damping=NEAR_THE_ANSWER if is_near else Damping(shrink=100),
        backtrack=0.4,
    )
    # Second-order corrections follow the nearest valley, which from afar may be the wrong one.
    step = MixedStep(correct=is_near)
    result = minimize(
        problem, start.y, measured[:, :0], step=step, options=options, callback=callback
    )

    scene, noise = model(result.y).scene, _scatter(loss, result.mean, measured)
    pooled = frames.pooled(scene)
    effective = max(frames.noise(noise, pooled.inflation(pooled.pooled.residual)), _LEAST_NOISE)
    change = effective / start.effective_noise
    harmless = float((penalty @ result.y).square().sum()) < 2 * model.resolution
    settled = result.iterations < _STEPS and change < 1.5 and (change > 0.5 or harmless)
    history = start.history + result.history[1:] if is_near else result.history
    return Start(result.y, scene, frames.noise(noise), effective, history), settled


def _scatter(loss: Loss, mean: Tensor, data: Tensor) -> float:
    """The width of the residuals at unit weight; one that ignores outliers if the loss does."""
    if isinstance(loss, HuberLoss):
        return float((mean - data).abs().median()) / NORMAL_MAD
    return float((loss.weight(mean, data) * (mean - data).square()).mean().sqrt())
