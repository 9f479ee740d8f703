"""Applying a PSF to images.

Start at `grid`, which does the FFTs under each boundary. `convolution` wraps it as a torch module,
and `operator` as the solver's operator.
"""

from semiblind.imaging.blur.batching import plan_deconvolution, plan_estimation
from semiblind.imaging.blur.convolution import Convolution, choose_boundary
from semiblind.imaging.blur.grid import Grid
from semiblind.imaging.blur.operator import Blur

__all__ = [
    "Blur",
    "Convolution",
    "Grid",
    "choose_boundary",
    "plan_deconvolution",
    "plan_estimation",
]
