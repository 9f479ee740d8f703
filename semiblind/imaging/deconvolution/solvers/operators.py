"""From a PSF to the operators that a `Restorer` solves with, and when they can be used again."""

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur, Grid, MarginBlur, reach
from semiblind.imaging.psf import PSF, Boundary, KernelFunction


def make_blurs(
    psf: PSF, kernel: Tensor, shape: tuple[int, ...], boundary: Boundary, *, margin: bool
) -> tuple[Blur, Blur | None]:
    """The blur by one of a PSF's kernels and, if it is wide and may have one, with a margin."""
    grid = Grid(shape, kernel.shape, boundary)
    mirrored = KernelFunction(psf).is_mirrored or _is_mirrored(kernel, grid)
    blur = Blur(grid, grid.transfer(kernel), mirrored=mirrored)
    return blur, MarginBlur(shape, kernel, reach(kernel)) if margin and not blur.sharp else None


def state_of(psf: PSF) -> list[object] | None:
    """What changes when the PSF does. None if autograd needs new operators in any case."""
    parameters, buffers = list(psf.parameters()), list(psf.buffers())
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in parameters + buffers):
        return None
    versions = [(id(b), 0 if b.is_inference() else b._version) for b in buffers]
    return [torch.is_inference_mode_enabled(), *versions, *(p.tolist() for p in parameters)]


def _is_mirrored(kernel: Tensor, grid: Grid) -> bool:
    """Whether a kernel is its own mirror image on a reflecting grid, where that saves work."""
    if grid.boundary != "reflect" or not grid.is_whole_period:
        return False
    for dim, (width, size) in enumerate(zip(kernel.shape, grid.size, strict=True)):
        # The centre is at width // 2, so with an even width the first row has no partner. It must
        # be zero, unless the kernel is as wide as the grid, where it wraps around onto itself.
        unpaired, paired = kernel.split([1 - width % 2, width - 1 + width % 2], dim)
        if (width != size and unpaired.any()) or not torch.equal(paired, paired.flip(dim)):
            return False
    return True
