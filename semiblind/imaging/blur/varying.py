"""A blur whose wings change in strength over the field.

A source where the strength is t sends the share s (1 − α) of its light into the wings, with
s = t / (α + (1 − α) t), and keeps the rest. So light is conserved at the source, and

    A z = z + (H − I)(s z),

where H is the blur at the detector's centre.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from semiblind._errors import InputError
from semiblind.imaging.blur.operator import Blur
from semiblind.imaging.psf import PSF, strength, varying_of
from semiblind.optim.host import rms, total

_MOST_ROUNDS = 60


def strength_map(
    psf: PSF, rows: Tensor, columns: Tensor, shape: Sequence[int], origin: Sequence[float] | None
) -> Tensor | None:
    """T at these rows and columns of images whose first pixel is at `origin` on the detector."""
    if (varying := varying_of(psf)) is None:
        return None
    field = tuple(psf.detector.shape if psf.detector else shape)
    if origin is None and tuple(shape) != field:
        raise InputError(
            f"The PSF varies over a detector of shape {field}, but the images have shape "
            f"{tuple(shape)}; give origin, the place of their first pixel on that detector."
        )
    top, left = origin or (0, 0)
    if not all(
        -1 < at < size - n + 1 for at, n, size in zip((top, left), shape, field, strict=True)
    ):
        raise InputError(
            f"Images of shape {tuple(shape)} that begin at row {top:g} and column {left:g} do not "
            f"lie on the detector of shape {field}, over which the PSF varies."
        )
    return strength(varying, rows + top, columns + left, field)


def source_shares(
    psf: PSF, kernel: Tensor, shape: Sequence[int], origin: Sequence[float] | None
) -> Tensor | None:
    """S at each pixel, or None for a PSF that does not vary."""
    if varying_of(psf) is None:
        return None
    rows, columns = (torch.arange(n, dtype=kernel.dtype, device=kernel.device) for n in shape)
    t, alpha = strength_map(psf, rows, columns, shape, origin), core_share(kernel)
    assert t is not None
    return t / (alpha + (1 - alpha) * t)


def core_share(kernel: Tensor) -> Tensor:
    """α: a kernel's central value."""
    return kernel[tuple(size // 2 for size in kernel.shape)]


def as_if_uniform(blur: Blur, shares: Tensor, data: Tensor) -> Tensor:
    """The frames that H would make of the scenes A⁻¹ data. Autograd can follow the rounds."""
    if not blur.sharp:
        raise InputError("A PSF that varies over the field needs a core that inverts safely.")
    goal = rms(data.detach()) * (1e-11 if data.dtype == torch.float64 else 1e-4)
    scenes = blur.compact.invert(data, 0)
    for _ in range(_MOST_ROUNDS):
        scattered = scenes * shares
        residual = data - scenes - blur.apply(scattered) + scattered
        scenes = scenes + blur.compact.invert(residual, 0)
        if not total(rms(residual.detach()) > goal):
            return blur.apply(scenes)
    raise InputError("The wings' strength changes too much over the field for them to be removed.")
