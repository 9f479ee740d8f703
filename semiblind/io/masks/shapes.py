"""Drawing the shapes of the `regions` package. A pixel is inside when its centre is."""

import numpy as np
from numpy.typing import NDArray
from regions import PixCoord, PixelRegion


def draw(region: PixelRegion, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The pixels of a frame of `shape` within `region`, which may reach far past its edges."""
    mask = np.zeros(shape, bool)
    window, _ = region.bounding_box.get_overlap_slices(shape)
    if window is not None:
        y, x = np.mgrid[window]
        mask[window] = region.contains(PixCoord(x, y))
    return mask
