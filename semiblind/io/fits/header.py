"""FITS header cards: mending odd ones, finding the pixel size, and dropping what goes stale."""

import math
import re
from typing import Any

from astropy.io import fits

from semiblind.io.base import PixelSize, pixel_size

# How the input was stored, and statistics of its values.
_STALE = re.compile(
    r"Z?BLANK|BZERO|BSCALE|CHECKSUM|DATASUM|ZHECKSUM|ZDATASUM"
    r"|(DATA|GOOD)(MIN|MAX|MEAN|MEDN?|AVG|RMS|SIG|SKEW|KURT|CENT|P\d\d)"
    r"|DATA(MIN|MAX|MEA|MED|RMS|SKE|KUR)2"
)
_SOLAR_AXIS = re.compile(r"HPL[NT]|SOLAR|ARCSEC", re.IGNORECASE)
_SKY_AXIS = re.compile(r"(RA--|DEC-|.LON|.LAT)-")


def mended(header: fits.Header) -> fits.Header:
    """A copy that is valid FITS. A card beyond repair becomes a comment."""
    valid = fits.Header()
    for card in header.copy().cards:
        if _mend(card):
            valid.append(fits.Card.fromstring(card.image), end=True)
        else:  # the public `image` would try the repair again
            valid.append(("COMMENT", printable(card._image or card.keyword).rstrip()), end=True)
    return valid


def without_stale_cards(header: fits.Header) -> fits.Header:
    """A copy without the cards that new pixels would make false."""
    fresh = header.copy(strip=True)
    for keyword in set(filter(_STALE.fullmatch, fresh)):
        fresh.remove(keyword, remove_all=True)
    return fresh


def printable(text: str) -> str:
    """Text in the only characters that a card may hold, with the others escaped."""
    return re.sub(r"[^ -~]", lambda match: ascii(match[0])[1:-1], text)


def find_pixel_size(header: fits.Header) -> PixelSize | None:
    """The step from one column to the next in world coordinates, or else on the detector."""
    if "CD1_1" in header or "CD2_1" in header:
        step = math.hypot(_number(header, "CD1_1", 0), _number(header, "CD2_1", 0))
    else:
        scale = _number(header, "CDELT1", 1 if "PC1_1" in header else 0)
        step = math.hypot(
            scale * _number(header, "PC1_1", 1),
            _number(header, "CDELT2", scale) * _number(header, "PC2_1", 0),
        )
    kind = str(header.get("CTYPE1", ""))
    implied = "arcsec" if _SOLAR_AXIS.match(kind) else "deg" if _SKY_AXIS.match(kind) else None
    world = pixel_size(step, header.get("CUNIT1") or implied)
    return world or pixel_size(header.get("XPIXSZ"), "um")


def _mend(card: fits.Card) -> bool:
    try:
        card.verify("silentfix+exception")
        return card.image.isprintable()
    except (fits.VerifyError, ValueError):
        return False


def _number(header: fits.Header, keyword: str, default: float) -> float:
    value: Any = header.get(keyword)
    return value if isinstance(value, int | float) else default
