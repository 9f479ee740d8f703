"""A pixel's width in a unit that can be compared: arcseconds or micrometres where possible."""

import math
from typing import Any, TypeAlias

PixelSize: TypeAlias = tuple[float, str]

_MICROMETRES = {
    **dict.fromkeys(["um", "µm", "μm", r"\u00b5m", "micron", "microns", "micrometer"], 1.0),
    **{"pm": 1e-6, "å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6},
}
_ARCSECONDS = {
    **dict.fromkeys(["deg", "degree", "degrees"], 3600.0),
    **dict.fromkeys(["arcsec", "arcsecs", "arcsecond", "arcseconds"], 1.0),
    **{"mas": 1e-3, "arcmin": 60.0, "rad": math.degrees(3600)},
}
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
    if name in _MICROMETRES:
        return width * _MICROMETRES[name], "um"
    if name in _ARCSECONDS:
        return width * _ARCSECONDS[name], "arcsec"
    return width, name


def known_steps(**steps: PixelSize | None) -> dict[str, PixelSize]:
    """A header's `spacing`: the steps by their axes' letters, without those that are unknown."""
    return {axis: step for axis, step in steps.items() if step}
