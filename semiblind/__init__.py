"""Measure an instrument's stray light from occulted frames, and remove it.

Names load on first use, so that the command line starts without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from semiblind._errors import InputError, SemiblindWarning

if TYPE_CHECKING:
    from semiblind.decays.fit import fit_decays
    from semiblind.decays.result import DecayFit
    from semiblind.imaging.convolution import Convolution
    from semiblind.imaging.deconvolve import Deconvolver, deconvolve
    from semiblind.imaging.estimate import estimate_psf
    from semiblind.imaging.fit import PSFFit
    from semiblind.imaging.power_law import PowerLawPSF
    from semiblind.imaging.psf import PSF
    from semiblind.imaging.psf_json import load_psf
    from semiblind.imaging.simulate import simulate_transit
    from semiblind.optim.separable import fit_separable
    from semiblind.optim.separable_fit import SeparableFit

__version__ = "0.1.0"
__all__ = [
    "PSF",
    "Convolution",
    "DecayFit",
    "Deconvolver",
    "InputError",
    "PSFFit",
    "PowerLawPSF",
    "SemiblindWarning",
    "SeparableFit",
    "deconvolve",
    "estimate_psf",
    "fit_decays",
    "fit_separable",
    "load_psf",
    "simulate_transit",
]

_SUBMODULES = ("io", "optim", "transforms")
_HOMES = {
    "estimate_psf": "imaging.estimate",
    "PSFFit": "imaging.fit",
    "deconvolve": "imaging.deconvolve",
    "Deconvolver": "imaging.deconvolve",
    "PowerLawPSF": "imaging.power_law",
    "PSF": "imaging.psf",
    "load_psf": "imaging.psf_json",
    "simulate_transit": "imaging.simulate",
    "Convolution": "imaging.convolution",
    "fit_decays": "decays.fit",
    "DecayFit": "decays.result",
    "fit_separable": "optim.separable",
    "SeparableFit": "optim.separable_fit",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES])
