"""From the numbers that a file stores to the values that they stand for."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from semiblind.io.base.source import Index, Source


def rescaled(source: Source, *, zero: float, slope: float, blank: float) -> Source:
    """A source of `zero + slope * stored`, which is NaN where the stored number is `blank`."""
    if (zero, slope) == (0, 1) and math.isnan(blank):
        return source
    dtype = np.promote_types(source.header.dtype, np.float32)

    def read(index: Index) -> NDArray[Any]:
        stored = source.read(index).astype(dtype)
        return np.where(stored == blank, np.nan, zero + slope * stored)

    return replace(source, header=replace(source.header, dtype=dtype), read=read)
