"""`fit_decays`: shared rates and nonnegative amplitudes for any number of curves."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from semiblind._arrays import Device, DType
from semiblind._errors import InputError
from semiblind._memory import warm_allocator
from semiblind.decays.curves import Curves, as_vector
from semiblind.decays.model import Floats
from semiblind.decays.problem import DecayProblem, Response
from semiblind.decays.report import Placement, report
from semiblind.decays.result import DecayFit
from semiblind.decays.start import find_start
from semiblind.decays.window import automatic_window, given_window
from semiblind.optim import BlockCholeskyStep, BlockQRStep, Damping, Options, Result, minimize

MAX_COMPONENTS = 12
# The start is all but the answer, so damping is held in reserve.
_OPTIONS = Options(tolerance=1e-9, damping=Damping(initial=1e-9, shrink=100, grow=1000))


def fit_decays(
    time: Any,
    counts: Any,
    *,
    components: int,
    loss: str = "poisson",
    weights: Any = None,
    background: bool | None = None,
    window: tuple[float | None, float | None] | None = None,
    irf: Any = None,
    shift: float | None = None,
    initial_rates: Any = None,
    max_iterations: int = 200,
    device: Device = None,
    dtype: DType = None,
) -> DecayFit:
    """Fit each curve as Σ amplitude · exp(−rate · t), with the same rates for all.

    Args:
        time: The times of the samples, which increase.
        counts: The curves, of shape (..., len(time)). NaN marks a missing value.
        components: The number of rates.
        loss: "poisson" for photon counts, "gaussian" for least squares, or "weighted" for least
            squares with the variance max(counts, 1).
        weights: Further weights on the values, such as one over their variance.
        background: Whether each curve has a constant too. By default it has if there is an IRF.
        window: The first and the last time to fit, or None for either end. By default all, less
            channels that were not recorded and, without an IRF, a rise before the peak.
        irf: The measured instrument response at the same times, to convolve the decays with.
        shift: A known delay of the IRF, in the unit of time. By default it is fitted.
        initial_rates: Where the rates start. By default they are found from the data.
        max_iterations: The most steps to take on all samples.
        device: Where to compute. By default a tensor's own, else the best available.
        dtype: The precision, which is float64 by default whatever that of the counts.

    Raises:
        InputError: The input cannot be used.

    Example:
        >>> import numpy as np
        >>> time, rng = np.linspace(0, 5, 200), np.random.default_rng(0)
        >>> means = rng.uniform(0, 500, (50, 2)) @ np.exp(-np.outer([1, 4], time))
        >>> fit_decays(time, rng.poisson(means), components=2).rates.round(1)
        array([1., 4.])
    """
    curves = Curves.read(time, counts, weights, device, dtype)
    if window is None:
        total = curves.average() * len(curves.counts)
        samples, notes = automatic_window(curves.time, total, has_irf=irf is not None)
    else:
        samples, notes = given_window(curves.time, window), []
    background = irf is not None if background is None else bool(background)
    _check_components(components, samples.stop - samples.start, background)
    if irf is None and shift is not None:
        raise InputError("shift is the delay of an IRF, but there is none; give the IRF too.")
    response = None if irf is None else Response.read(irf, shift, curves, samples)
    if response and response.fixed and shift is None:
        notes.append("The window leaves out the rise, so the IRF's shift was held at zero.")

    live = _curves_with_signal(curves, samples)
    chosen = curves.select(slice(None) if live.all() else live, samples)
    fit = DecayProblem.build(chosen, samples, int(components), loss, background, response)
    result = _solve(fit, _as_rates(initial_rates, components), max_iterations)
    placement = Placement(curves, live, samples, counts)
    return report(fit, _in_order(result, components), placement, notes)


@torch.inference_mode()  # most operations are tiny, so autograd's bookkeeping would show
def _solve(fit: DecayProblem, rates: Floats | None, max_iterations: int) -> Result:
    warm_allocator()
    options = replace(_OPTIONS, max_iterations=max_iterations)
    step = BlockQRStep() if fit.needs_qr else BlockCholeskyStep()
    return minimize(fit.problem, *find_start(fit, rates), step=step, options=options)


def _check_components(components: Any, samples: int, background: bool) -> None:
    if (
        isinstance(components, bool)
        or not isinstance(components, int | np.integer)
        or components < 1
    ):
        raise InputError(f"components is {components!r}; give a whole number of at least 1.")
    if components > (most := min((samples - background) // 2, MAX_COMPONENTS)):
        cause = "for any data" if most == MAX_COMPONENTS else f"for {samples} samples in the window"
        remedy = f"fit at most {most}" if most else "fit more samples"
        raise InputError(f"{components} components are too many {cause}; {remedy}.")


def _as_rates(rates: Any, components: int) -> Floats | None:
    if rates is None:
        return None
    values = as_vector(rates, "initial_rates")
    if len(set(values)) != len(values) or len(values) != components or values.min() <= 0:
        raise InputError(
            f"initial_rates is {values.tolist()}; give {components} different positive rates."
        )
    return values


def _curves_with_signal(curves: Curves, samples: slice) -> Tensor:
    """True for the curves that are not all zero. The others say nothing of the rates or noise."""
    lowest, highest = curves.counts[:, samples].amin(1), curves.counts[:, samples].amax(1)
    if not (highest > 0).any():
        raise InputError("counts has no positive value in the window, so there is no decay to fit.")
    return (highest > 0) | (lowest < 0)


def _in_order(result: Result, components: int) -> Result:
    """The result with its components from slow to fast."""
    order = result.y[:components].argsort().tolist()
    y, z = (x[..., [*order, *range(components, x.shape[-1])]] for x in (result.y, result.z))
    return replace(result, y=y, z=z)
