"""Where frames lie: in a wider view, by their world coordinates, and on the detector."""

from collections.abc import Sequence

import numpy as np

from semiblind._errors import InputError
from semiblind.imaging.blur import Context
from semiblind.io.base import Header
from semiblind.io.image import Image, header_of


def place_context(views: Sequence[Image], frames: Sequence[Image | Header]) -> Context:
    """One wider view for all the files of frames, or one for each."""
    from semiblind.io.fits.placement import placement  # loads astropy's WCS

    if len(views) not in (1, len(frames)):
        raise InputError(
            f"--context names {len(views)} files for {len(frames)} files of frames; give one for "
            f"all, or one for each."
        )
    origin, scale = placement(frames, views)
    if len({view.data.shape for view in views}) > 1:
        raise InputError("The contexts hold different numbers of images; give as many in each.")
    return Context(np.stack([view.data for view in views]), origin, scale)


def reference_pixel(image: Image | Header) -> tuple[float, float] | None:
    """The (row, column) of a FITS image's reference pixel, which a crop shifts."""
    cards = getattr(header_of(image).native, "cards", None) or {}
    row, column = (cards.get(f"CRPIX{axis}") for axis in (2, 1))
    if isinstance(row, int | float) and isinstance(column, int | float):
        return row - 1.0, column - 1.0
    return None
