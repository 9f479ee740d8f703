"""A kernel on pixels of another size."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from semiblind._errors import InputError
from semiblind._limits import check_pixels


def rescale(kernel: Tensor, factor: float | Sequence[float]) -> Tensor:
    """Resample onto pixels `factor` times smaller: the last two axes, or each by its own."""
    kernel = kernel.cpu().double()
    factors = (
        [*factor] if isinstance(factor, Sequence) else [*[1.0] * (kernel.ndim - 2), factor, factor]
    )
    shape = [max(round(size * f), 1) for size, f in zip(kernel.shape, factors, strict=True)]
    check_pixels(shape, "The rescaled PSF")
    if finer := {dim: (shape[dim], f) for dim, f in enumerate(factors) if f > 1}:
        if min(kernel.shape[dim] for dim in finer) < 5:
            raise InputError("Only a PSF of 5 pixels or more can be refined; measure it unbinned.")
        kernel = _refine(kernel, finer)
    for dim, f in enumerate(factors):
        if f < 1:
            # A source is anywhere in its pixel, so the two nearest large pixels share each.
            kernel = _along(kernel, dim, _shares(kernel.shape[dim], shape[dim], f))
    return kernel / kernel.sum()


def _refine(kernel: Tensor, axes: dict[int, tuple[int, float]]) -> Tensor:
    """Interpolate the logarithm. A core that stands out of the wings stays in one pixel."""
    logarithm, centre = kernel.clamp(min=1e-12 * kernel.max()).log(), _centre(kernel)
    middles = (logarithm.narrow(dim, centre[dim] - 2, 5).movedim(dim, -1) for dim in axes)
    lines = [x[centre[:dim] + centre[dim + 1 :]] for x, dim in zip(middles, axes, strict=True)]
    line = torch.stack(lines).mean(0)
    smooth_peak = (4 * line[[1, 3]].mean() - line[[0, 4]].mean()) / 3  # exact for a Gaussian
    has_spike = logarithm[centre] > smooth_peak + 1
    if has_spike:
        logarithm[centre] = smooth_peak
    for dim, (size, factor) in axes.items():
        logarithm = _along(logarithm, dim, _shares(size, kernel.shape[dim], 1 / factor).T)
    refined = logarithm.exp() / math.prod(factor for _, factor in axes.values())
    if has_spike:
        refined[_centre(refined)] += (1 - refined.sum()).relu()
    return refined


def _shares(fine: int, coarse: int, ratio: float) -> Tensor:
    """The weights of linear interpolation, with a row for each fine pixel."""
    position = (torch.arange(fine, dtype=torch.float64) - fine // 2) * ratio + coarse // 2
    return (1 - (position.clamp(0, coarse - 1)[:, None] - torch.arange(coarse)).abs()).relu()


def _along(kernel: Tensor, dim: int, matrix: Tensor) -> Tensor:
    return (kernel.movedim(dim, -1) @ matrix).movedim(-1, dim)


def _centre(kernel: Tensor) -> tuple[int, ...]:
    return tuple(size // 2 for size in kernel.shape)
