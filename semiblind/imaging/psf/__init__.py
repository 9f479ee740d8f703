"""What a PSF is: the models, their radial profiles, rescaling and the stored form.

Start at `base`, which every model derives from, and then `power_law`, the paper's model.
"""

from semiblind.imaging.psf.base import (
    PSF,
    KernelFunction,
    TabulatedPSF,
    flatten,
    unflatten,
    with_support,
)
from semiblind.imaging.psf.boundary import BOUNDARIES, Boundary, natural_support
from semiblind.imaging.psf.custom import CustomPSF
from semiblind.imaging.psf.kernels import as_kernel, as_psf
from semiblind.imaging.psf.loading import load_psf
from semiblind.imaging.psf.power_law import PowerLawPSF
from semiblind.imaging.psf.profile import Curve, enclosed_energy

__all__ = [
    "BOUNDARIES",
    "PSF",
    "Boundary",
    "Curve",
    "CustomPSF",
    "KernelFunction",
    "PowerLawPSF",
    "TabulatedPSF",
    "as_kernel",
    "as_psf",
    "enclosed_energy",
    "flatten",
    "load_psf",
    "natural_support",
    "unflatten",
    "with_support",
]
