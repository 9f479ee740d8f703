"""Checking a kernel that a user gives by its pixels."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from semiblind._arrays import as_array, as_tensor
from semiblind._errors import InputError, SemiblindWarning
from semiblind._limits import check_pixels
from semiblind.imaging.psf.base import PSF, TabulatedPSF


def as_psf(psf: Any) -> PSF:
    """A PSF as it is, or a bare kernel checked and scaled to sum to 1."""
    if isinstance(psf, PSF):
        return psf
    if isinstance(psf, nn.Module):
        raise InputError(
            f"psf is a {type(psf).__name__}, which has no support; give the `fit.psf` that "
            f"estimate_psf makes of it, or its values on a grid as an array."
        )
    if isinstance(psf, str) or hasattr(psf, "__fspath__"):
        raise InputError(f"psf is the path {str(psf)!r}; read it first, with semiblind.load_psf.")
    return TabulatedPSF(as_kernel(psf, "The kernel", (2, 3)))


def as_kernel(values: Any, name: str, dimensions: tuple[int, ...]) -> Tensor:
    """Check a user's kernel and scale it to sum to 1. A floating tensor keeps its gradient."""
    array = as_array(values, name)
    while array.ndim > 2 and len(array) == 1:
        array = array[0]
    if array.ndim not in dimensions or 0 in array.shape:
        raise InputError(
            f"{name} has shape {tuple(array.shape)}; give one of "
            f"{' or '.join(map(str, dimensions))} axes."
        )
    check_pixels(array.shape, name)
    device = array.device if isinstance(array, Tensor) else torch.device("cpu")
    kernel = as_tensor(
        array, name, torch.float32 if device.type == "mps" else torch.float64, device
    )
    if not kernel.isfinite().all():
        raise InputError(f"{name} holds NaN or infinite values; replace them, with zero if unlit.")
    if not kernel.sum() > 1e-6 * kernel.abs().sum():
        raise InputError(f"{name} sums to {kernel.sum():.3g}; a PSF must have a positive sum.")
    _check_centre(kernel.detach(), name)
    return kernel / kernel.sum()


def _check_centre(kernel: Tensor, name: str) -> None:
    size = torch.tensor(kernel.shape)
    peaks = (kernel == kernel.max()).nonzero().cpu()
    peak = peaks[(peaks - size // 2).abs().sum(1).argmin()]
    if ((peak - size // 2).abs() > (size / 16).clamp(2, 8)).any():
        warnings.warn(
            f"{name} peaks at {tuple(peak.tolist())}, far from its centre at "
            f"{tuple((size // 2).tolist())}, so it shifts the images. If it is stored with its "
            f"peak in a corner, apply fftshift first.",
            SemiblindWarning,
            stacklevel=5,
        )
