"""The start of a PSF fit, from the dark pixels alone.

The noise sets the penalty, and the fit shows the noise, so the two are found in rounds.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from semiblind.imaging.estimation.blur_model import BlurModel
from semiblind.imaging.estimation.dark_model import DarkModel, DarkPixels
from semiblind.imaging.estimation.objective import Objective
from semiblind.imaging.estimation.residuals import patchiness, scatter
from semiblind.imaging.sensor import noise_level
from semiblind.optim import Damping, Iteration, MixedStep, Options, Problem, minimize

Callback = Callable[[Iteration], object] | None
NEAR_THE_ANSWER = Damping(initial=1e-9, grow=100)
_ROUNDS, _STEPS = 6, 12


class Start(NamedTuple):
    """A first y and z. The effective noise is the white noise that would mislead as much."""

    y: Tensor
    scene: Tensor
    noise: float
    effective_noise: float
    history: tuple[Iteration, ...]


def find_start(objective: Objective, blur: BlurModel, used: Tensor, callback: Callback) -> Start:
    """Fit the PSF to the dark pixels that are `used`."""
    data = objective.observed.data
    model = DarkModel(blur, data, DarkPixels.of(used))
    noise = objective.noise(float(noise_level(data, used)))
    start = Start(objective.parameters.start, data, noise, noise, ())
    for _ in range(_ROUNDS):
        start, settled = _round(objective, model, used, start, callback)
        if model.capped and not blur(start.y).sharp:
            model = replace(model, capped=False)
        elif settled:
            break
    return start


def _round(
    objective: Objective, model: DarkModel, used: Tensor, start: Start, callback: Callback
) -> tuple[Start, bool]:
    """A better start, and whether another round would leave it as it is."""
    measured, is_near = model.measured, bool(start.history)
    loss = objective.loss(start.noise, model.select)
    penalty, bounds = objective.penalty(start.effective_noise), objective.parameters.bounds
    problem = Problem(model, measured, loss=loss, y_bounds=bounds, y_penalty=penalty)
    options = Options(
        max_iterations=_STEPS,
        tolerance=1 / measured.numel(),  # half the variance of the noise
        absolute_tolerance=max(model.resolution, start.effective_noise**2 / 10),
        damping=NEAR_THE_ANSWER if is_near else Damping(shrink=100),
        backtrack=0.4,
    )
    step = MixedStep(correct=is_near)  # from afar, corrections lead into the valley too early
    result = minimize(
        problem, start.y, measured[:, :0], step=step, options=options, callback=callback
    )

    scene, noise = model(result.y).scene, scatter(loss, result.mean, measured)
    effective = objective.noise(noise, patchiness(scene, used).inflation)
    change = effective / start.effective_noise
    harmless = penalty is None or float((penalty @ result.y).square().sum()) < 2 * model.resolution
    settled = result.iterations < _STEPS and change < 1.5 and (change > 0.5 or harmless)
    history = start.history + result.history[1:] if is_near else result.history
    return Start(result.y, scene, objective.noise(noise), effective, history), settled
