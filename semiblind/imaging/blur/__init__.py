"""Applying a PSF to images.

Start at `grid`, which does the FFTs under each boundary. `convolution` wraps it as a torch module,
and `operator` as the solver's operator. `margin` lets the scene go on past the frame.
"""

from semiblind.imaging.blur.batching import plan_deconvolution, plan_estimation, plan_sweeps
from semiblind.imaging.blur.convolution import Convolution, choose_boundary
from semiblind.imaging.blur.grid import Grid
from semiblind.imaging.blur.margin import MarginBlur, reach, scene_shape
from semiblind.imaging.blur.operator import Blur
from semiblind.imaging.blur.outside import (
    Context,
    Surround,
    WiderView,
    light_from_outside,
    scattered_light,
    without_frame,
)
from semiblind.imaging.blur.rings import Band, Filter, Level, Pyramid, Rings
from semiblind.imaging.blur.split import SplitConvolution, SplitGrid, sample
from semiblind.imaging.blur.varying import as_if_uniform, source_shares, strength_map

__all__ = [
    "Band",
    "Blur",
    "Context",
    "Convolution",
    "Filter",
    "Grid",
    "Level",
    "MarginBlur",
    "Pyramid",
    "Rings",
    "SplitConvolution",
    "SplitGrid",
    "Surround",
    "WiderView",
    "as_if_uniform",
    "choose_boundary",
    "light_from_outside",
    "plan_deconvolution",
    "plan_estimation",
    "plan_sweeps",
    "reach",
    "sample",
    "scattered_light",
    "scene_shape",
    "source_shares",
    "strength_map",
    "without_frame",
]
