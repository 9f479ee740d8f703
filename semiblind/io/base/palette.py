"""Telling a lookup table that only displays intensities from a palette of true colours."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def is_display_table(colors: NDArray[Any]) -> bool:
    """Whether `colors`, of shape (n, 3), is a full ramp: gray, tinted or inverted."""
    steps = np.diff(colors.astype(int), axis=0)
    monotonic = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
    return bool(monotonic.all()) and len(np.unique(colors, axis=0)) >= 128
