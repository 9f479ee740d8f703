"""DS9 region files as masks."""

import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from numpy.typing import NDArray
from regions import PixelRegion, Regions, SkyRegion

from semiblind._errors import InputError
from semiblind._files import read_text
from semiblind._limits import MAX_REGION_BYTES
from semiblind.io.base import Header
from semiblind.io.fits import FitsMetadata
from semiblind.io.fits.header import world_coordinates
from semiblind.io.masks.shapes import draw

_PHYSICAL = re.compile(r"(^|;)\s*physical\b", re.IGNORECASE | re.MULTILINE)
_SYSTEM = re.compile(
    r"(^|;)\s*(image|physical|fk4|fk5|b1950|j2000|icrs|galactic|ecliptic)\b",
    re.IGNORECASE | re.MULTILINE,
)
# Warnings about markers that enclose nothing, and about how a shape is displayed.
_HARMLESS = re.compile(
    r'"(vector|ruler|compass|projection|segment)"|Found duplicate|(?!.*include).*be ignored$'
)
# How many numbers each shape may have. Further rings and corners add to them.
_COUNTS = {
    "circle": range(3, 4),
    "annulus": range(4, sys.maxsize),
    "box": range(5, sys.maxsize, 2),
    "ellipse": range(5, sys.maxsize, 2),
    "polygon": range(6, sys.maxsize, 2),
}
_SHAPE = re.compile(rf"\s*[+-]?({'|'.join(_COUNTS)})\b\s*\(?([^)]*)\)?(.*)", re.IGNORECASE)
_IDENTITY = {"LTV1": 0, "LTV2": 0, "LTM1_1": 1, "LTM2_2": 1}  # from physical to image pixels


def read_ds9(path: Path, shape: tuple[int, ...], header: Header) -> NDArray[np.bool_]:
    """The union of the included shapes, or the whole frame if there is none, less the excluded."""
    cards = header.native.cards if isinstance(header.native, FitsMetadata) else {}
    text = read_text(path, limit=MAX_REGION_BYTES, what="region file")
    try:
        _check_shapes(text)
        regions = _parse(_in_image_pixels(text, cards))
        if any(isinstance(region, SkyRegion) for region in regions):
            wcs = _sky_coordinates(cards)
            regions = [r.to_pixel(wcs) if isinstance(r, SkyRegion) else r for r in regions]
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise InputError(f"Cannot use the regions in {path}: {str(error).rstrip('.')}.") from error
    areas = [region for region in regions if region.area > 0]
    if not areas:
        raise InputError(f"{path} has no shape with an area; draw a circle, box or polygon.")
    included, excluded = np.zeros((2, *shape), bool)
    included |= not any(region.meta.get("include", True) for region in areas)
    for region in areas:
        target = included if region.meta.pop("include", True) else excluded
        target |= draw(region, shape)
    mask = included & ~excluded
    return mask[::-1].copy() if header.top_down else mask  # DS9 counts y from the bottom


def _check_shapes(text: str) -> None:
    """Refuse spare numbers and a second shape on a line, which `regions` would pass over."""
    for number, line in enumerate(text.splitlines(), 1):
        for command in re.sub(r"\{.*?\}", "", line).split(";"):
            if not (match := _SHAPE.match(re.split(r"#|\|\|", command)[0])):
                continue
            name, count = match[1].lower(), len(match[2].replace(",", " ").split())
            if count not in _COUNTS[name]:
                raise InputError(
                    f"the {name} on line {number} cannot have {count} numbers; the simplest has "
                    f"{_COUNTS[name][0]}, written with decimal points"
                )
            if match[3].strip():
                raise InputError(f"line {number} goes on after its {name}; give one shape a line")


def _in_image_pixels(text: str, cards: Any) -> str:
    """Replace DS9's default system, physical pixels, which `regions` does not know."""
    if not _SYSTEM.search(text):
        text = f"physical\n{text}"
    shifted = any(cards.get(keyword, value) != value for keyword, value in _IDENTITY.items())
    if shifted and _PHYSICAL.search(text):
        raise InputError(
            "they are in physical pixels, and the image is cropped or binned; save them in image "
            "coordinates"
        )
    return _PHYSICAL.sub(r"\1image", text)


def _parse(text: str) -> list[PixelRegion | SkyRegion]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        regions = Regions.parse(text, format="ds9")
    # `regions` drops a shape that it cannot read, and only warns.
    for message in (str(x.message) for x in caught or () if x.category is AstropyUserWarning):
        if not _HARMLESS.match(message):
            raise InputError(re.sub(r",? skipping.*", "", message))
    return list(regions)


def _sky_coordinates(cards: Any) -> WCS:
    wcs = world_coordinates(cards)
    if wcs is None or wcs.wcs.lngtyp not in ("RA", "GLON", "ELON"):
        raise InputError(
            "they are in sky coordinates, which the image lacks; save them in image coordinates"
        )
    return wcs
