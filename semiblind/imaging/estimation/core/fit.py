"""The width of the optical core, by a separable fit to the light across an occulter's edge.

At a distance d from the edge, with t = d / σ, each short piece of it reads

    z₀ Φ(t) + z₁ (t Φ(t) + φ(t)) + z₂ φ(t) + z₃ + z₄ t,

where Φ and φ are the normal distribution and its density. The terms are the blurred step, a slope
in the scene behind it, a small shift of the edge, and a floor of stray light. Every piece has its
own z and all share σ, which is the one nonlinear parameter. A pixel's own width adds 1/12 to σ², at
any angle, and is taken out at the end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from semiblind._errors import InputError
from semiblind._pickles import stable_name
from semiblind.imaging.estimation.core.segments import Floats, Segment, band, find_segments
from semiblind.optim import Options
from semiblind.separable import fit_separable

_FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in standard deviations
_BINS = 120  # across the band
_MOST_SEGMENTS, _LEAST_SEGMENTS = 300, 4
_WIDTHS = (0.25, 8.0)  # the bounds of σ, in pixels
_ROUNDS = 3
# The scene's texture disturbs a pixel as far as that pixel is lit. This is the variance in the dark
# over that in the light, chosen on simulated solar transits; a factor of two changes little.
_DARK_VARIANCE = 0.05
_OPTIONS = Options(max_iterations=30, tolerance=1e-7)
# The relative error that the wings and the scene's texture leave however long the edge is, as found
# on simulated transits and beam stops with a fifth to a third of their light in the wings.
_MODEL_ERROR = 0.01


@stable_name
@dataclass(frozen=True, eq=False)
class Core:
    """The optics' blur before the pixels bin it, as the Gaussian that fits an edge best.

    Attributes:
        fwhm: Its full width at half maximum, in pixels.
        stderr: The standard error of that.
        frequency: From zero to the Nyquist frequency, in cycles per pixel.
        mtf: The modulation transfer function that the edge shows there, less the pixel's own.
            It leaves out the light beyond about two of these widths, as stray light.
    """

    fwhm: float
    stderr: float
    frequency: Floats
    mtf: Floats

    @property
    def fitted_mtf(self) -> Floats:
        """That of the Gaussian."""
        return np.exp(-2 * (np.pi * self.frequency * self.fwhm / _FWHM) ** 2)


class _Fit(NamedTuple):
    """One round. The arrays have a row for each piece, and `distances` names their columns."""

    width: float
    z: Floats
    z_errors: Floats
    distances: Floats
    residuals: Floats
    weights: Floats


def measure_core(frames: Tensor, dark: Tensor, valid: Tensor | None = None) -> Core:
    """Fit the core to the edges of the occulters in all the frames.

    Args:
        frames: (n, H, W), less their bias, over their flat and with no NaN.
        dark: Their masks, which lie up to 30 pixels inside the edges.
        valid: The pixels that hold a measurement.

    Raises:
        InputError: No edge can be measured.
    """
    segments, groups, width = _collect(frames, dark, valid)
    shifts, trust = np.zeros(len(segments)), np.ones(len(segments))
    for _ in range(_ROUNDS):
        fit = _fit(segments, shifts, trust, width)
        width, shifts = fit.width, shifts + _true_shifts(fit)
        # Where the scene has structure of its own, a piece fits badly and counts for less.
        scatter = (fit.weights * fit.residuals**2).sum(1) / (fit.weights > 0).sum(1).clip(1) / trust
        trust = 1 / (scatter + 0.2 * np.median(scatter) + 1e-12)
    error = math.hypot(_standard_error(fit, groups), _MODEL_ERROR * width)
    if not (error < width / 4 and width < _WIDTHS[1]):
        raise InputError(
            "The occulter's edge is too noisy or too soft to give the core; add frames, expose "
            "longer, or put the occulter in focus."
        )
    # Near zero the square root is far from linear, so the error is half of an interval.
    low, fwhm, high = (
        _FWHM * math.sqrt(max(sigma**2 - 1 / 12, 0))
        for sigma in (width - error, width, width + error)
    )
    frequency = np.linspace(0, 0.5, 51)
    stderr = max((high - low) / 2, _FWHM * error)
    return Core(fwhm, stderr, frequency, _measured_mtf(fit, frequency))


def _collect(
    frames: Tensor, dark: Tensor, valid: Tensor | None
) -> tuple[list[Segment], list[tuple[int, ...]], float]:
    """The pieces of edge in units of their light, a label that neighbours share, and their blur."""
    segments, groups, widths = [], [], []
    most = max(_MOST_SEGMENTS // len(frames), 20)
    for index, frame in enumerate(frames):
        good = np.ones(frame.shape, bool) if valid is None else valid[index].cpu().numpy()
        found, width = find_segments(
            frame.detach().cpu().numpy(), dark[index].cpu().numpy(), good, most
        )
        segments += found
        groups += [(index, *(segment.centre // (12 + 4 * width))) for segment in found]
        widths += [width] * len(found)
    if len(segments) < _LEAST_SEGMENTS:
        raise InputError(
            "No edge was found on which to measure the core. It needs some 40 pixels of a smooth, "
            "sharp edge with light beside it, within 30 pixels of the dark mask."
        )
    unit = np.mean([np.abs(segment.values).mean() for segment in segments])
    segments = [segment._replace(values=segment.values / unit) for segment in segments]
    return segments, groups, float(np.clip(np.median(widths), *_WIDTHS))


def _basis(distances: Floats) -> Callable[[Tensor], Tensor]:
    d = torch.from_numpy(distances)

    def basis(width: Tensor) -> Tensor:
        t = d / width
        step, bump = (
            (1 + torch.erf(t / math.sqrt(2))) / 2,
            torch.exp(-(t**2) / 2) / math.sqrt(2 * math.pi),
        )
        return torch.stack([step, t * step + bump, bump, torch.ones_like(t), t], 1)

    return basis


def _fit(segments: list[Segment], shifts: Floats, trust: Floats, width: float) -> _Fit:
    """Bin the pixels finely by distance, so that all the pieces share one basis, and fit them."""
    edges = np.linspace(-band(width), band(width), _BINS + 1)
    counts, sums = np.zeros((2, len(segments), _BINS))
    for row, (segment, shift) in enumerate(zip(segments, shifts, strict=True)):
        bins = np.searchsorted(edges, segment.distances - shift)
        counts[row] = np.bincount(bins, minlength=_BINS + 2)[1:-1]
        sums[row] = np.bincount(bins, segment.values, _BINS + 2)[1:-1]
    distances, means = (edges[1:] + edges[:-1]) / 2, sums / counts.clip(1)
    basis = _basis(distances)
    lit = basis(torch.tensor(width))[:, 0].numpy()
    weights = counts * trust[:, None] / (_DARK_VARIANCE + lit**2)
    with torch.enable_grad():
        fit = fit_separable(
            basis, means, [width], weights=weights, y_bounds=_WIDTHS, options=_OPTIONS
        )
    z, errors, fitted = (np.asarray(part) for part in (fit.z, fit.stderr["z"], fit.fitted))
    return _Fit(float(fit.y[0]), z, errors, distances, means - fitted, weights)


def _true_shifts(fit: _Fit) -> Floats:
    """How far to move each edge, as the term for a shift holds only for small ones.

    An edge that followed the noise would seem sharper than it is, so each shift is shrunk by the
    share of its variance that noise explains.
    """
    step = np.where(fit.z[:, 0] > 0, fit.z[:, 0], np.inf)
    shifts = (-fit.z[:, 2] / step).clip(-0.5, 0.5)
    noise = (np.nan_to_num(fit.z_errors[:, 2], nan=1e9, posinf=1e9) / step) ** 2
    real = max(np.mean(shifts**2) - np.median(noise), 1e-12)
    return fit.width * shifts * real / (real + noise)


def _standard_error(fit: _Fit, groups: list[tuple[int, ...]]) -> float:
    """From how far each stretch of the edge pulls σ, as the scene's texture is no white noise."""
    basis, step = _basis(fit.distances), 1e-4 * fit.width
    below, above = (basis(torch.tensor(fit.width + s)).numpy() for s in (-step, step))
    root = np.sqrt(fit.weights)[..., None]
    columns, slopes = root * (below + above) / 2, root * (fit.z @ (above - below).T)[..., None]
    slopes = (slopes - columns @ (np.linalg.pinv(columns) @ slopes))[..., 0] / (2 * step)
    _, labels = np.unique(groups, axis=0, return_inverse=True)
    pulls = np.bincount(labels.ravel(), (slopes * root[..., 0] * fit.residuals).sum(1))
    information = np.bincount(labels.ravel(), (slopes**2).sum(1))
    # Each term is the change in σ were that stretch left out: the jackknife.
    changes = pulls / (information.sum() - information).clip(1e-300)
    # Few stretches give the error itself only roughly, so it takes the variance of Student's t.
    return float(np.sqrt(changes @ changes * max(len(changes) - 1, 1) / max(len(changes) - 3, 0.5)))


def _measured_mtf(fit: _Fit, frequency: Floats) -> Floats:
    """The transfer function of all the pieces' mean edge, with no shape assumed for it."""
    d, step = fit.distances, fit.z[:, :1]
    weight = (fit.weights * step**2).sum(0)
    seen = weight > 0
    # Each piece fills only some of the bins, so the mean is that of the fits plus what they leave.
    left = (fit.weights * step * fit.residuals).sum(0)[seen] / weight[seen]
    shares = fit.weights.sum(1) * step[:, 0]
    z = shares @ fit.z / (shares @ step)
    light = _basis(d)(torch.tensor(fit.width)).numpy() @ z + np.interp(d, d[seen], left)
    floor, top = (
        np.polyval(np.polyfit(d[end], light[end], 1), d)
        for end in (d < 0.7 * d[0], d > 0.7 * d[-1])
    )
    line_spread = np.diff((light - floor) / (top - floor), prepend=0, append=1)
    places = np.arange(len(line_spread)) * (d[1] - d[0])
    return np.abs(np.exp(-2j * np.pi * np.outer(frequency, places)) @ line_spread) / np.sinc(
        frequency
    )
