"""FITS files: extensions, cubes, tile compression and gzip."""

import gzip
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from semiblind._errors import InputError
from semiblind.io.base import Header, RawArray, Source, choose_image, unnamed_axes
from semiblind.io.fits.header import (
    find_mosaic,
    find_spacing,
    mended,
    printable,
    without_stale_cards,
)

_GZIP_MAGIC = b"\x1f\x8b"
_BLOCK = 2880
_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_DISTORTION_MAPS = {"WCSDVARR", "D2IMARR"}  # images in form, but part of the coordinates


@dataclass(frozen=True)
class FitsMetadata:
    """What a FITS output takes over from its input.

    Attributes:
        cards: The image's header.
        primary: The primary header, if the image is in an extension.
        extensions: The file's tables and other extensions that are not images, as stored.
    """

    cards: fits.Header
    primary: fits.Header | None = None
    extensions: bytes = b""


@contextmanager
def open_fits(path: Path, wanted: int | str | None) -> Iterator[Source]:
    """Open the HDU with the number, name or `NAME,VERSION` that is `wanted`, or the only image."""
    with ExitStack() as stack:
        path = stack.enter_context(_unpacked(path))
        with warnings.catch_warnings(action="ignore", category=AstropyWarning):
            hdus = stack.enter_context(fits.open(path, memmap=False, do_not_scale_image_data=True))
            images = {number: hdu for number, hdu in enumerate(hdus) if _is_image(hdu)}
            hdu = choose_image(images, wanted, _describe, _names)
            native = FitsMetadata(
                cards=mended(hdu.header),
                primary=None if hdu is hdus[0] else mended(hdus[0].header),
                extensions=b"".join(_stored(path, x) for x in hdus[1:] if not _is_image(x)),
            )
        cards, scaling = native.cards, _Scaling(native.cards)
        if isinstance(hdu, fits.CompImageHDU):
            read = hdu.section.__getitem__
        else:
            read = RawArray(path, hdu.fileinfo()["datLoc"], hdu.shape, scaling.stored).read
        spacing = find_spacing(cards)
        header = Header(
            shape=hdu.shape,
            axes=unnamed_axes(len(hdu.shape)),
            dtype=scaling.dtype,
            pixel_size=spacing.get("X"),
            spacing=spacing,
            mosaic=find_mosaic(cards, native.primary),
            unit=str(cards.get("BUNIT") or "").strip() or None,
            notes="\n".join(card.image.rstrip() for card in without_stale_cards(cards).cards),
            native=native,
        )
        yield Source(header, lambda index: scaling.apply(read(index)))


def create_fits(path: Path, header: Header, history: str) -> RawArray:
    """Write all but the pixels, in a primary HDU or an extension as the input had them."""
    native = header.native if isinstance(header.native, FitsMetadata) else _from_other(header)
    placeholder = np.broadcast_to(header.dtype.type(0), header.shape)
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        cards = without_stale_cards(native.cards)
        cards.append(("HISTORY", printable(history)), end=True)
        if native.primary is None:
            hdus = [fits.PrimaryHDU(placeholder, cards)]
        else:
            primary = fits.PrimaryHDU(header=without_stale_cards(native.primary))
            hdus = [primary, fits.ImageHDU(placeholder, cards)]
        if hdus[1:] or native.extensions:
            hdus[0].header.set("EXTEND", True, after=f"NAXIS{hdus[0].header['NAXIS'] or ''}")
        text = "".join(hdu.header.tostring() for hdu in hdus)
    with path.open("wb") as file:
        file.write(text.encode("ascii"))
        file.truncate(len(text) + placeholder.nbytes + -placeholder.nbytes % _BLOCK)
        file.seek(0, os.SEEK_END)
        file.write(native.extensions)
    return RawArray(path, len(text), header.shape, header.dtype.newbyteorder(">"))


class _Scaling:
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


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file, or a temporary copy if it is gzipped, as gzip can only be read from the start."""
    with path.open("rb") as file:
        packed = file.read(2) == _GZIP_MAGIC
    if not packed:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder, gzip.open(path) as source:
        if source.peek(6)[:6] != b"SIMPLE":
            raise InputError("it is gzipped, but not FITS; unpack it")
        copy = Path(folder, "unpacked.fits")
        with copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        yield copy


def _is_image(hdu: Any) -> bool:
    has_plane = hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)
    return has_plane and hdu.name not in _DISTORTION_MAPS


def _describe(hdu: Any) -> str:
    return f"{hdu.name},{hdu.ver} {hdu.shape}"


def _names(hdu: Any) -> tuple[str, str]:
    return hdu.name, f"{hdu.name},{hdu.ver}"


def _stored(path: Path, hdu: Any) -> bytes:
    place = hdu.fileinfo()
    size = place["datLoc"] + place["datSpan"] - place["hdrLoc"]
    with path.open("rb") as file:
        file.seek(place["hdrLoc"])
        content = file.read(size)
    if size - len(content) >= _BLOCK:
        raise InputError("it is cut short; copy or export it again")
    return content.ljust(size, b"\0")  # some writers leave out the last padding


def _from_other(header: Header) -> FitsMetadata:
    """Cards for an image that came from another format, or from none."""
    cards = fits.Header()
    for number, letter in enumerate(reversed(header.axes), 1):
        if step := header.step(letter):
            cards[f"CDELT{number}"], cards[f"CUNIT{number}"] = step[0], printable(step[1])
    if header.unit:
        cards["BUNIT"] = printable(header.unit)
    cards.extend([("COMMENT", printable(line)) for line in header.notes.splitlines()], end=True)
    return FitsMetadata(cards)
