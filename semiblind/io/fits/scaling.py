"""From the numbers that a FITS file stores to the values that they stand for."""

from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class Scaling:
    """Stored numbers to values. Astropy's own scaling overlooks BLANK in unsigned data."""

    def __init__(self, cards: fits.Header) -> None:
        self.stored = np.dtype(_STORED[cards["BITPIX"]])
        self.scale, self.zero = float(cards.get("BSCALE", 1)), float(cards.get("BZERO", 0))
        blank = cards.get("BLANK")
        # The standard gives floats no BLANK, but a file converted from integers keeps both the card
        # and the value. A BLANK of 0 is left alone there, as 0 is also a true value of most images.
        usable = isinstance(blank, int) and (self.stored.kind != "f" or blank != 0)
        self.blank = blank if usable else None
        size = self.stored.itemsize
        if (self.scale, self.zero, self.blank) == (1, 0, None) or self.stored.kind == "f":
            self.dtype = self.stored.newbyteorder("=")
        elif (self.scale, self.zero, self.blank) == (1, 2 ** (8 * size - 1), None) and size > 1:
            self.dtype = np.dtype(f"u{size}")
        else:
            self.dtype = np.dtype(np.float32 if size <= 2 else np.float64)

    def apply(self, stored: NDArray[Any]) -> NDArray[Any]:
        values = stored.astype(self.dtype, copy=False)
        if self.scale != 1:
            values = values * self.scale
        if self.zero:
            values = values + self.dtype.type(self.zero)  # wraps round, as unsigned data need
        return values if self.blank is None else np.where(stored == self.blank, np.nan, values)
