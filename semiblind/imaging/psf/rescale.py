"""A kernel on pixels of another size."""

import torch
from torch import Tensor, nn

from semiblind._errors import InputError
from semiblind._limits import check_pixels


def rescale(kernel: Tensor, factor: float) -> Tensor:
    """Resample the last two axes onto pixels that are `factor` times smaller."""
    kernel = kernel.cpu().double()
    shape = [max(round(size * factor), 1) for size in kernel.shape[-2:]]
    check_pixels([*kernel.shape[:-2], *shape], "The rescaled PSF")
    if factor > 1 and (kernel.ndim != 2 or min(kernel.shape) < 5):
        raise InputError("Only a 2-D PSF of 5 × 5 or more can be refined; measure it unbinned.")
    kernel = _refine(kernel, shape, factor) if factor > 1 else _bin(kernel, shape, factor)
    return kernel / kernel.sum()


def _bin(kernel: Tensor, shape: list[int], factor: float) -> Tensor:
    """Share each pixel between the two nearest large ones: a source is anywhere in its pixel."""
    for dim, size in zip((-2, -1), shape, strict=True):
        old = kernel.shape[dim]
        position = (torch.arange(old, dtype=torch.float64) - old // 2) * factor + size // 2
        shares = (1 - (position.clamp(0, size - 1)[:, None] - torch.arange(size)).abs()).relu()
        kernel = (kernel.movedim(dim, -1) @ shares).movedim(-1, dim)
    return kernel


def _refine(kernel: Tensor, shape: list[int], factor: float) -> Tensor:
    """Interpolate the logarithm. A core that stands out of the wings stays in one pixel."""
    row, column = (size // 2 for size in kernel.shape)
    logarithm = kernel.clamp(min=1e-12 * kernel.max()).log()
    near, far = (
        logarithm[[row - d, row + d, row, row], [column, column, column - d, column + d]].mean()
        for d in (1, 2)
    )
    smooth_peak = (4 * near - far) / 3  # exact for a Gaussian
    has_spike = logarithm[row, column] > smooth_peak + 1
    if has_spike:
        logarithm[row, column] = smooth_peak
    y, x = (
        2 * ((torch.arange(new, dtype=torch.float64) - new // 2) / factor + old // 2) / (old - 1)
        - 1
        for old, new in zip(kernel.shape, shape, strict=True)
    )
    points = torch.stack(torch.meshgrid(x, y, indexing="xy"), -1)[None]
    sampled = nn.functional.grid_sample(logarithm[None, None], points, "bilinear", "border", True)
    refined = sampled[0, 0].exp() / factor**2
    if has_spike:
        refined[shape[0] // 2, shape[1] // 2] += (1 - refined.sum()).relu()
    return refined
