"""Writing TIFF files of floats, in the flavour of the input where that can hold them."""

import math
import re
from pathlib import Path
from typing import Any

import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from semiblind import __version__
from semiblind.io.base import Header, RawArray
from semiblind.io.tiff import ome
from semiblind.io.tiff.metadata import SPACING_KEYS, TiffMetadata

_CLASSIC_BYTES = 2**32 - 2**25  # what 32-bit offsets reach, less room for the metadata
_PAGE_BYTES = 256  # a page's directory
# tifffile writes these from the array itself, and ImageJ calibrates only integers.
_DERIVED = re.compile(
    r"ImageJ|images|channels|slices|frames|hyperstack|shape|axes|truncated|rgb|colormaped|cf|c\d"
)


def create_tiff(path: Path, header: Header, history: str) -> RawArray:
    """Write all but the pixels."""
    native = header.native if isinstance(header.native, TiffMetadata) else TiffMetadata()
    notes = f"{header.notes}\n{history}".strip()
    unchanged = native.layout == (header.shape, header.axes)
    samples = _sample_count(header)
    pages = math.prod(header.shape[: len(header.shape) - 2 - (samples > 1)])
    large = math.prod(header.shape) * header.dtype.itemsize + pages * _PAGE_BYTES > _CLASSIC_BYTES

    options: dict[str, Any]
    xml = native.ome if unchanged else None
    if not xml and path.stem.lower().endswith(".ome"):
        xml = ome.from_header(header, pages, samples)
        notes = f"{native.ome or ''}\n{notes}".strip()
    if xml:
        xml = ome.for_output(xml, header.dtype, pages, notes)
        options = {"description": xml, "metadata": None, "bigtiff": large}
    elif native.imagej and header.dtype.itemsize == 4 and re.fullmatch("T?Z?C?YX", header.axes):
        settings = {**_settings(native.imagej), "Info": notes, "axes": header.axes}
        # ImageJ has no BigTIFF: its large files list their first page alone.
        options = {"imagej": True, "metadata": _escaped(settings), "truncate": large}
    else:
        settings = _shaped_settings(header, native)
        options = {"description": notes.encode(), "metadata": settings, "bigtiff": large}

    place: Any = tifffile.imwrite(
        path,
        shape=header.shape,
        dtype=header.dtype,
        byteorder="<",
        ome=False,
        software=f"semiblind {__version__}",
        extratags=native.tags,
        returnoffset=True,
        **options,
        **_color_options(header, native.photometric if unchanged else None, native.premultiplied),
        **_resolution_options(header, native),
    )
    return RawArray(path, place[0], header.shape, header.dtype.newbyteorder("<"))


def _sample_count(header: Header) -> int:
    """The samples in each pixel, of which TIFF allows several only next to the plane's axes."""
    beside_plane = header.axes.endswith(("YXS", "SYX"))
    return header.shape[header.axes.index("S")] if beside_plane else 1


def _color_options(
    header: Header, photometric: PHOTOMETRIC | None, premultiplied: bool
) -> dict[str, Any]:
    samples = _sample_count(header)
    if photometric is None:
        rgb = samples - (header.alpha is not None) == 3
        photometric = PHOTOMETRIC.RGB if rgb else PHOTOMETRIC.MINISBLACK
    if samples == 1:
        return {"photometric": photometric}
    colors = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.SEPARATED: 4}.get(photometric, 1)
    alpha = EXTRASAMPLE.ASSOCALPHA if premultiplied else EXTRASAMPLE.UNASSALPHA
    return {
        "photometric": photometric,
        "planarconfig": "contig" if header.axes.endswith("S") else "separate",
        "extrasamples": [
            alpha if sample == header.alpha else EXTRASAMPLE.UNSPECIFIED
            for sample in range(colors, samples)
        ],
    }


def _resolution_options(header: Header, native: TiffMetadata) -> dict[str, Any]:
    if native.resolution:
        return {"resolution": native.resolution, "resolutionunit": native.resolution_unit}
    per_centimetre = [1e4 / step[0] for step in map(header.step, "XY") if step and step[1] == "um"]
    if len(per_centimetre) == 2:
        return {"resolution": tuple(per_centimetre), "resolutionunit": RESUNIT.CENTIMETER}
    return {}


def _shaped_settings(header: Header, native: TiffMetadata) -> dict[str, Any]:
    """The JSON description, which also keeps what ImageJ's or OME's own form cannot hold here."""
    settings = _settings(native.shaped) | {
        key: value
        for key, value in _settings(native.imagej or {}).items()
        if isinstance(value, str | int | float) and key != "Info"
    }
    if native.ome:
        settings["source_ome"] = native.ome
    for axis, key in SPACING_KEYS.items():
        if step := header.step(axis):
            settings[key], settings[f"{key}_unit"] = step
    if header.unit:
        settings["value_unit"] = header.unit
    return settings | {"axes": header.axes}


def _settings(metadata: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in metadata.items() if not _DERIVED.fullmatch(key)}


def _escaped(settings: dict[str, Any]) -> dict[str, Any]:
    """ImageJ's description is ASCII with Java's escapes. Its capitalised extras are Unicode."""
    return {
        key: re.sub(r"[^ -~]", lambda match: f"\\u{ord(match[0]):04X}", value)
        if isinstance(value, str) and key.islower()
        else value
        for key, value in settings.items()
    }
