"""From the solver's solution, in its own units, to a `PSFFit` in the user's."""

from typing import Any

import torch
from torch import Tensor

from semiblind._arrays import like
from semiblind.imaging.estimation import diagnostics
from semiblind.imaging.estimation.joint_fit import OccultedFrames, Solution
from semiblind.imaging.estimation.result import PSFFit


def assemble_fit(
    occulted: OccultedFrames,
    solution: Solution,
    dark: Tensor,
    unexplained: float | None,
    frames: Any,
) -> PSFFit:
    """The result for the user's `frames`, with its errors and warnings."""
    observed, sensor, model = occulted.objective.observed, occulted.objective.sensor, occulted.model
    result, parameters, scale = solution.result, model.parameters, float(observed.scale)
    residuals = diagnostics.measure_residuals(solution, sensor.noise and sensor.noise / scale)
    covariance = diagnostics.parameter_covariance(solution, parameters, residuals.variance)
    errors = covariance.diagonal().sqrt()
    psf = parameters.fitted(result.y, covariance)
    psf.boundary = model.grid.boundary

    stderr, profile, offset = psf.stderr, psf.profile(), scale * solution.offset
    warnings = [
        *observed.warnings,
        *diagnostics.misfit_warnings(residuals, unexplained),
        *diagnostics.bound_warnings(parameters, result.y, errors),
        *diagnostics.radius_warnings(psf, profile, dark),
        *diagnostics.overcorrection_warnings(result.z, dark),
    ]
    if parameters.has_offset:
        stderr["offset"] = scale * float(errors[-1])
        warnings += diagnostics.offset_warnings(offset, stderr["offset"], scale * residuals.level)
    else:
        warnings += diagnostics.flat_wing_warnings(psf, profile)

    images, strength, finished = occulted.images(solution, dark)
    if strength.any():
        warnings.append(
            f"This PSF does not invert safely, so the corrected frames are smoothed, with a "
            f"regularization of up to {float(strength.max()):.3g}. The PSF is not affected."
        )
    if not finished:
        warnings.append("The corrected frames stopped short of their tolerance; try float64.")

    def export(values: Tensor) -> Any:
        return like(values.reshape(frames.shape), frames)

    return PSFFit(
        psf=psf,
        images=export(observed.restore(images)),
        frames=export(observed.restore(observed.data)),
        dark=export(dark.clone()),
        residuals=export(
            torch.where(solution.used, (observed.data - result.mean) * scale, torch.nan)
        ),
        boundary=model.grid.boundary,
        offset=offset,
        residual_rms=scale * residuals.rms,
        stderr=stderr,
        unexplained=unexplained,
        warnings=warnings,
        converged=result.converged,
        message=result.message,
        history=result.history,
        start_history=solution.start_history,
    )
