"""A PSF from its JSON file, or from an image of its kernel."""

import warnings
from pathlib import Path

from semiblind._errors import InputError, SemiblindWarning
from semiblind.imaging.psf import PSF, TabulatedPSF, as_kernel, load_psf
from semiblind.io.formats import has_image_suffix
from semiblind.io.image import header_of, read_image

CROPPED = "estimate: the PSF, cropped"  # the provenance of a kernel.fits


def read_psf(path: Path) -> PSF:
    """Read a file with an image's suffix as a 2-D or 3-D kernel, and any other as JSON."""
    if not has_image_suffix(path):
        return load_psf(path)
    image = read_image(path)
    kernel = image.data
    for axis in reversed(range(kernel.ndim - 2)):
        first = kernel.take([0], axis)
        if kernel.shape[axis] == 1 or (image.axes[axis] == "S" and (kernel == first).all()):
            kernel = first.squeeze(axis)
        elif image.axes[axis] not in "ZQI":
            raise InputError(
                f"The kernel {path} has axes {image.axes} {image.data.shape}; give a file with one "
                f"gray plane or one Z stack."
            )
    kernel_tensor = as_kernel(kernel, f"The kernel {path}", (2, 3))
    if CROPPED in header_of(image).notes and (kept := float(kernel.sum())) < 0.999:
        warnings.warn(
            f"{path} is cropped to the frames' shape and lacks {1 - kept:.1%} of the PSF's light, "
            f"so it under-corrects; give the psf.json from the same fit.",
            SemiblindWarning,
            stacklevel=2,
        )
    return TabulatedPSF(kernel_tensor, pixel_size=image.pixel_size)
