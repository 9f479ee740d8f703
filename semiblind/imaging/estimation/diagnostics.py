"""How far a fitted PSF can be trusted: its errors, the self-check and the warnings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from semiblind.imaging.estimation.joint_fit import Solution
from semiblind.imaging.estimation.parameters import Parameters
from semiblind.imaging.estimation.residuals import dispersion, patchiness
from semiblind.imaging.psf import PSF, Curve, PowerLawPSF, natural_support
from semiblind.imaging.sensor import noise_level
from semiblind.optim.uncertainty import covariance

_POOR_ALPHA = 0.02  # a standard error
_POOR_PROFILE = 0.25  # a relative standard error
_NOTABLE = 0.02  # a share of the light in the dark region
_UNEXPLAINED = 0.1  # the same, for the self-check


@dataclass(frozen=True)
class Residuals:
    """What the fit leaves in the dark region, in the data's units.

    Attributes:
        level: The mean light there, less a fitted offset.
        rms: The root mean square of the residuals.
        white: The part of that which changes from pixel to pixel.
        patchy: The root mean square of the mean over a patch, beyond what white noise explains.
        variance: The variance of a residual of unit weight, as the covariance needs it.
    """

    level: float
    rms: float
    white: float
    patchy: float
    variance: float


def measure_residuals(solution: Solution, noise: float | None) -> Residuals:
    """Summarise the residuals. `noise` is the user's figure for their width, if any."""
    problem, used, result = solution.problem, solution.used, solution.result
    residual, count = (problem.data - result.mean) * used, int(used.count_nonzero())
    rms = math.sqrt(float(residual.square().sum()) / count)
    data = (
        problem.data
        if problem.weights is None
        else problem.data.where(problem.weights > 0, result.mean)
    )
    variance = dispersion(problem.loss, result.mean, data, used, len(result.y))
    structure = patchiness(residual, used)
    return Residuals(
        level=float((problem.data * used).sum()) / count - solution.offset,
        rms=rms,
        white=float(noise_level(residual, used)),
        patchy=structure.share * rms,
        variance=max(variance, (noise or 0) ** 2) * structure.inflation,
    )


def parameter_covariance(solution: Solution, parameters: Parameters, variance: float) -> Tensor:
    """The covariance of y. No parameter is less certain than a uniform guess in its bounds."""
    y, schur = solution.result.y, solution.result.schur
    lower, upper = parameters.bounds.limits(y)
    information = (12 * variance / (upper - lower).square()).diag()
    if schur is not None:
        information += schur
    return covariance(information, torch.ones_like(y, dtype=torch.bool), variance)


def unexplained_share(solution: Solution, held_out: Tensor, dark: Tensor) -> float:
    """The signed share of the light on `held_out` that a fit without those pixels misses."""
    result, data = solution.result, solution.problem.data
    predicted = solution.problem.model(result.y).predict(result.z * ~dark)
    light = ((data - solution.offset) * held_out).sum().abs()
    return float(((data - predicted) * held_out).sum() / light)


def bound_warnings(parameters: Parameters, y: Tensor, stderr: Tensor) -> Iterator[str]:
    """Parameters on a bound, and an α that is poorly known."""
    lower, upper = parameters.bounds.limits(y)
    stuck = {
        name: float(value)
        for name, value, low, high in zip(parameters.names, y, lower, upper, strict=True)
        if min(value - low, high - value) <= 1e-9 * (1 + abs(value))
    }
    if isinstance(parameters.psf, PowerLawPSF) and "alpha" in parameters.names:
        index = parameters.names.index("alpha")
        if stuck.pop("alpha", None) is not None:
            yield (
                f"alpha is poorly known: it sits on its bound of {y[index]:g}. The correction may "
                f"look good while the core's share of the light is wrong. Add frames, or freeze "
                f"alpha at a known value. Widen its bounds only if the instrument allows it."
            )
        elif stderr[index] > _POOR_ALPHA:
            yield (
                f"alpha is poorly known: {y[index]:.3g} ± {stderr[index]:.2g}. The correction may "
                f"look good while the core's share of the light is wrong. Add frames, bring the "
                f"mask nearer to the occulter's edge, or freeze alpha at a known value."
            )
    if stuck:
        listed = ", ".join(f"{n} = {v:g}{_radii(parameters.psf, n)}" for n, v in stuck.items())
        yield f"These parameters sit on a bound, so their errors are only a guide: {listed}."


def _radii(psf: PSF, name: str) -> str:
    """Where an exponent holds."""
    if not (isinstance(psf, PowerLawPSF) and name.startswith("beta[")):
        return ""
    index = int(name.removeprefix("beta[").removesuffix("]"))
    return " (from {:.1f} to {:.1f} pixels)".format(*psf.breakpoints[index : index + 2].tolist())


def radius_warnings(psf: PSF, profile: Curve, dark: Tensor) -> Iterator[str]:
    """The radii that are uncertain, outside the support, or that no pair of pixels spans."""
    if profile.stderr is not None:
        loose = profile.stderr > _POOR_PROFILE * np.abs(profile.value)
        edges = np.flatnonzero(np.diff(np.r_[0, loose, 0])).reshape(-1, 2)
        ends = ((round(profile.radius[a]), round(profile.radius[b - 1])) for a, b in edges)
        spans = [f"{low} to {high}" if high > low else f"{low}" for low, high in ends]
        if spans:
            listed = " and ".join(filter(None, [", ".join(spans[:-1]), spans[-1]]))
            yield (
                f"The data do not fix the PSF at radii of {listed} pixels: its "
                f"standard error there is above {_POOR_PROFILE:.0%}."
            )
    wanted = natural_support(dark.shape[-2:], psf.boundary or "zero")
    if any(size < enough for size, enough in zip(psf.support, wanted, strict=True)):
        yield (
            f"The PSF's support of {psf.support[0]} × {psf.support[1]} leaves out light that "
            f"crosses the frame. Give it the shape {wanted}, or none."
        )
    if psf.boundary == "zero":
        reach = _longest_distance(dark)
        if (beyond := _light_beyond(psf, reach)) > 1e-3:
            yield (
                f"The data do not fix the PSF beyond {reach:.0f} pixels, the longest distance from "
                f"a dark pixel to the frame's edge. The {beyond:.1%} of the light that it puts "
                f"there is extrapolated."
            )


def _light_beyond(psf: PSF, radius: float) -> float:
    return 1 - psf.enclosed_energy([radius]).value[0]


def _longest_distance(dark: Tensor) -> float:
    points = dark.any(0).nonzero().cpu()
    farthest = torch.maximum(points, torch.tensor(dark.shape[-2:]) - 1 - points)
    return float(farthest.double().norm(dim=1).max())


def offset_warnings(offset: float, stderr: float, level: float) -> Iterator[str]:
    """An offset that trades against the wings. All three are in the frames' units."""
    if 2 * stderr > _UNEXPLAINED * abs(level):
        yield (
            f"The offset ({offset:.3g} ± {stderr:.2g}) and the wings cannot be told apart: both "
            f"add smooth light to the dark region, where the wings add {level:.3g}. Subtract a "
            f"measured bias, or add frames with the occulter elsewhere."
        )


def flat_wing_warnings(psf: PSF, profile: Curve) -> Iterator[str]:
    """Far wings that fall more slowly than 1/r, and so act much as an offset would."""
    middle = int(np.searchsorted(profile.radius, profile.radius[-1] / 2.5))
    radius, (inner, outer) = profile.radius[middle], profile.value[[middle, -1]]
    if (
        outer * profile.radius[-1] > inner * radius
        and (beyond := _light_beyond(psf, radius)) > 0.01
    ):
        yield (
            f"The wings beyond {radius:.0f} pixels are nearly flat, so they and an offset cannot "
            f"be told apart. They hold {beyond:.0%} of the light. Subtract a measured bias or, "
            f"with the occulter in several places, fit an offset too."
        )


def overcorrection_warnings(scenes: Tensor, dark: Tensor) -> Iterator[str]:
    """Lit pixels that the fit, free of its bound, takes far below zero. Clipping hides them."""
    limit = 5 * noise_level(scenes).view(-1, 1, 1) + 1e-3 * scenes.abs().mean()
    if (share := float((scenes < -limit).sum() / (~dark).sum())) > 0.01:
        yield (
            f"The PSF over-corrects: {share:.0%} of the lit pixels come out negative beyond their "
            f"noise, and are held at zero. Check the bias and the boundary."
        )


def misfit_warnings(residuals: Residuals, unexplained: float | None) -> Iterator[str]:
    """Signs that the PSF model, the mask or the zero point is wrong."""
    level = abs(residuals.level)
    advice = "Check that the mask is wholly dark, the bias and the boundary, or try another model."
    if residuals.patchy > _NOTABLE * level or residuals.rms > max(
        2 * residuals.white, _NOTABLE / 10 * level
    ):
        yield (
            f"The model does not fit: the residuals in the dark region have structure beyond "
            f"pixel noise, and are {residuals.rms / max(level, 1e-30):.1%} of the light there. "
            f"{advice}"
        )
    if unexplained is not None and not abs(unexplained) <= _UNEXPLAINED:
        yield (
            f"The model does not fit: fitted on half of the dark region, it predicts "
            f"{abs(unexplained):.0%} too {'little' if unexplained > 0 else 'much'} light in the "
            f"other half. {advice}"
        )
