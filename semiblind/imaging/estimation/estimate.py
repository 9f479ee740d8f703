"""Estimating a PSF from frames in which a part of the scene is known to be black."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from semiblind._arrays import (
    Device,
    DType,
    as_array,
    as_mask,
    as_number,
    as_tensor,
    choose_device,
    choose_dtype,
)
from semiblind._errors import InputError, check_choice
from semiblind._limits import check_pixels
from semiblind._memory import budget
from semiblind._options import SensorOptions, with_options_of
from semiblind.imaging.blur import Grid, plan_estimation
from semiblind.imaging.estimation.assemble import assemble_fit
from semiblind.imaging.estimation.blur_model import BlurModel
from semiblind.imaging.estimation.diagnostics import unexplained_share
from semiblind.imaging.estimation.joint_fit import OccultedFrames
from semiblind.imaging.estimation.objective import Objective
from semiblind.imaging.estimation.parameters import Parameters
from semiblind.imaging.estimation.result import PSFFit
from semiblind.imaging.occulters import (
    bounding_box,
    check_dark,
    find_occulters,
    held_out_half,
    infer_boundary,
)
from semiblind.imaging.psf import BOUNDARIES, Boundary, natural_support
from semiblind.imaging.sensor import Observed, Sensor, find_spikes
from semiblind.optim import Iteration


@with_options_of(SensorOptions)
def estimate_psf(
    frames: Any,
    dark: Any,
    *,
    psf: nn.Module | None = None,
    boundary: Boundary | Literal["auto"] = "auto",
    freeze: Collection[str] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    offset: bool = False,
    smoothness: float = 1.0,
    strict: bool = False,
    self_check: bool = False,
    max_iterations: int = 50,
    callback: Callable[[Iteration], object] | None = None,
    device: Device = None,
    dtype: DType = None,
    memory: float | str | None = None,
    **sensor_options: Any,
) -> PSFFit:
    """Find the PSF that all the frames share, and the clean frames with it.

    It minimises the loss between h ∗ z and the frames over the PSF h and the scenes z, which are
    zero where `dark`. For one PSF each, call it on each frame.

    Args:
        frames: The observations, (..., H, W).
        dark: True where the scene is known to be black: one mask for all frames or one for each.
            "auto" finds the occulters.
        psf: The model and its start: a `PowerLawPSF`, or a module whose `forward(x, y)` gives the
            PSF at those offsets from its centre. It is not modified.
        boundary: How the scene goes on past the edge. "auto" is "zero" if the border is dark, and
            else "reflect".
        freeze: The names of parameters that keep their starting values.
        bounds: (lower, upper) by parameter name, in place of the model's own.
        offset: Also fit a constant that adds to every pixel.
        smoothness: The weight of the penalty on the differences between neighbouring exponents,
            which fades as the noise does. Zero turns it off.
        strict: Hold z ≥ 0 while the PSF is fitted, as the paper does, which biases the wings where
            the sky is dark and noisy. By default the bound is lifted until the PSF is known.
        self_check: Also fit without half of the dark pixels, to test the prediction there.
        max_iterations: The most Newton steps.
        callback: Called with each iteration.
        device: Where to compute: by default where a tensor is, else the best available.
        dtype: The precision: by default float64 for float64 frames, and else float32.
        memory: A limit on the working memory, in bytes or such as "2GB".
        **sensor_options: Those of `SensorOptions`.

    Example:
        >>> from semiblind import simulate_transit
        >>> transit = simulate_transit(64)
        >>> fit = estimate_psf(transit.frames, transit.dark, boundary=transit.psf.boundary)
        >>> round(fit.psf.alpha.item(), 4), round(transit.psf.alpha.item(), 4)
        (0.72, 0.72)
    """
    check_choice("boundary", boundary, ("auto", *BOUNDARIES))
    if offset not in (False, True):
        raise InputError(f"offset is {offset!r}; give True to fit one, or a known one as bias.")
    sensor = Sensor(**sensor_options)
    frames = as_array(frames, "frames")
    device = choose_device(device, frames, dtype)
    observed, dark = _observe(frames, dark, sensor, choose_dtype(dtype, frames, device), device)
    shape = observed.data.shape[1:]
    if boundary == "auto":
        # The light in the dark region is the most that an unknown offset can be.
        floor = (observed.data * dark).sum() / dark.count_nonzero() if offset else 0
        boundary = infer_boundary(observed.data, floor)
    support = natural_support(shape, boundary)
    parameters = Parameters(psf, support, freeze=freeze or (), bounds=bounds or {}, offset=offset)
    grid = Grid(shape, parameters.psf.support, boundary, whole_period=True)
    plan = plan_estimation(grid, observed.data, len(parameters.names), budget(memory, device))
    occulted = OccultedFrames(
        Objective(observed, sensor, parameters, as_number(smoothness, "smoothness", minimum=0)),
        BlurModel(parameters, grid, observed.data, plan.batch, plan.keep),
        strict=strict,
        max_iterations=int(as_number(max_iterations, "max_iterations", minimum=1)),
    )
    with torch.no_grad():
        if not occulted.can_fit(dark):
            raise InputError(
                f"The dark mask has too few usable pixels ({int(occulted.usable(dark).sum())}) for "
                f"{len(parameters.names)} parameters; enlarge it, add frames, or freeze parameters."
            )
        unexplained = _self_check(occulted, dark) if self_check else None
        fit = assemble_fit(occulted, occulted.solve(dark, callback), dark, unexplained, frames)
    if self_check and unexplained is None:
        fit.warnings.append("No self-check was made: half of the dark mask is too small to fit.")
    return fit


@torch.no_grad()
def _observe(
    frames: Any, dark: Any, sensor: Sensor, dtype: torch.dtype, device: torch.device
) -> tuple[Observed, Tensor]:
    """The checked frames and their masks, with one leading axis."""
    shape = tuple(frames.shape)
    if len(shape) < 2 or min(shape[-2:]) < 4 or not math.prod(shape):
        raise InputError(f"frames has shape {shape}; give images of 4 × 4 or more, (..., H, W).")
    check_pixels(shape[-2:], "A frame")
    stack = (-1, *shape[-2:])
    raw = as_tensor(frames, "frames", dtype, device).detach().reshape(stack)
    observed = sensor.observe(raw, *sensor.maps(shape, 2, dtype, device), shared_unit=True)
    if observed.missing is not None and observed.missing.all():
        raise InputError("Every pixel of the frames is NaN, saturated or not valid.")
    if isinstance(dark, str):
        check_choice("dark", dark, ("auto",))
        dark = find_occulters(observed.data)
    else:
        dark = as_mask(dark, "The dark mask", shape, device).reshape(stack)
    check_dark(dark, observed.data)
    if sensor.despike is not False and (spikes := _spikes(observed.data, dark, sensor)).any():
        observed = observed.without(spikes, dark)
        if sensor.despike is None and (lit := int((spikes & ~dark).count_nonzero())):
            note = (
                f"The dark region has hot pixels or cosmic rays, so spikes were also replaced at "
                f"{lit} lit pixels. A star in one pixel goes too; turn despike off to keep them."
            )
            observed = replace(observed, warnings=(*observed.warnings, note))
    return observed, dark


def _spikes(frames: Tensor, dark: Tensor, sensor: Sensor) -> Tensor:
    """Elsewhere a spike may be a star, but in the dark it shows that the sensor makes them."""
    spikes = torch.zeros_like(dark)
    for frame, mask, found in zip(frames, dark, spikes, strict=True):
        if mask.any():
            box = bounding_box(mask, margin=4)
            found[box] = find_spikes(frame[box]) & mask[box]
    if sensor.despike or spikes.count_nonzero() >= max(3, int(dark.count_nonzero()) / 1000):
        return torch.stack([find_spikes(frame) for frame in frames])
    return spikes


def _self_check(occulted: OccultedFrames, dark: Tensor) -> float | None:
    """The unexplained share, or None if half of the mask is too small to fit or to test."""
    half = held_out_half(dark)
    if not (occulted.can_fit(dark & ~half) and occulted.can_fit(half)):
        return None
    return unexplained_share(occulted.solve(dark & ~half), half & occulted.usable(dark), dark)
