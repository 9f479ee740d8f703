"""A pixel's width in a unit that can be compared: arcseconds or micrometres where possible."""

import math
from typing import Any, TypeAlias

from semiblind._units import in_standard_unit

PixelSize: TypeAlias = tuple[float, str]

_UNCALIBRATED = {"", "none", "pixel", "pixels", "inch"}  # inches are a print setting


def pixel_size(value: Any, unit: Any) -> PixelSize | None:
    """Standardise what a file says of its pixels, or give None if that is no size.

    >>> pixel_size(0.5, "deg"), pixel_size("250", "nm"), pixel_size(1, "pixel")
    ((1800.0, 'arcsec'), (0.25, 'um'), None)
    """
    name = str(unit).strip().lower()
    try:
        width = abs(float(value))
    except (TypeError, ValueError):
        return None
    if name in _UNCALIBRATED or not 0 < width < math.inf:
        return None
    return in_standard_unit(width, name)


def known_steps(**steps: PixelSize | None) -> dict[str, PixelSize]:
    """A header's `spacing`: the steps by their axes' letters, without those that are unknown."""
    return {axis: step for axis, step in steps.items() if step}
