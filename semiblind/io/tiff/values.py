"""From the numbers that a TIFF file stores to the values that they stand for."""

import warnings
from dataclasses import replace

from tifffile import TiffPage

from semiblind._errors import SemiblindWarning
from semiblind.io.base import Header, Source, rescaled

_STRAIGHT_LINE = 0  # ImageJ's number for that calibration function


def calibrated(source: Source, page: TiffPage) -> Source:
    """Apply ImageJ's calibration, and make GDAL's no-data value NaN."""
    header, zero, slope = _imagej_line(source.header)
    # Not page.nodata, which is zero for a value that tifffile thinks the pixels cannot hold.
    blank = float(page.tags.valueof("GDAL_NODATA", "nan").replace(",", "."))
    return rescaled(replace(source, header=header), zero=zero, slope=slope, blank=blank)


def _imagej_line(header: Header) -> tuple[Header, float, float]:
    """The header without the settings that would be false of the values, and their line."""
    settings = header.native.imagej or {}
    if header.dtype.kind not in "iu" or "cf" not in settings:
        return header, 0, 1
    if settings["cf"] == _STRAIGHT_LINE:
        zero, slope = float(settings.get("c0", 0)), float(settings.get("c1", 1))
        stale = [] if (zero, slope) == (0, 1) else ["min", "max", "Ranges"]
    else:
        message = "ImageJ's calibration is not a straight line, so raw values are used."
        warnings.warn(message, SemiblindWarning, stacklevel=3)
        zero, slope, stale = 0, 1, ["vunit"]
    kept = {key: value for key, value in settings.items() if key not in stale}
    return replace(header, native=replace(header.native, imagej=kept)), zero, slope
