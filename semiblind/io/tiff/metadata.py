"""The metadata that a TIFF output takes over from its input."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

from tifffile import DATATYPE, PHOTOMETRIC, TiffFrame, TiffPage

_DESCRIPTION, _ORIENTATION, _SOFTWARE = 270, 274, 305
_GDAL_NODATA = 42113
# These describe the input's own structure and values, or are written anew.
_NOT_CARRIED = {_DESCRIPTION, _SOFTWARE, _GDAL_NODATA}
_GEOTIFF = {33550, 33922, 34264, 34735, 34736}

SPACING_KEYS = {"X": "pixel_size", "Y": "pixel_height", "Z": "pixel_depth"}
"""Where the JSON description of our own plain TIFF files keeps each axis's step."""

Tag = tuple[int, int, int, Any, bool]
"""A tag as tifffile's `extratags` takes it."""


@dataclass(frozen=True, kw_only=True)
class TiffMetadata:
    """Tags, and whichever structured description the file had.

    Attributes:
        layout: The shape and axes that `photometric` and `ome` describe.
        ome: OME-XML with a single image.
        imagej: ImageJ's settings and extras, by tifffile's names.
        shaped: The keys that a user added to tifffile's JSON description.
    """

    layout: tuple[tuple[int, ...], str] | None = None
    photometric: PHOTOMETRIC | None = None
    premultiplied: bool = False
    resolution: tuple[float, float] | None = None
    resolution_unit: int | None = None
    tags: list[Tag] = field(default_factory=list)
    ome: str | None = None
    imagej: dict[str, Any] | None = None
    shaped: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_picture(cls, picture: Any) -> Self:
        """The resolution and the main EXIF tags of a PNG or JPEG file."""
        from PIL.Image import Exif

        exif = Exif()
        exif.load(picture.info.get("exif", b""))
        tags = [_text_tag(code, text) for code, text in exif.items() if _is_text(code, text)]
        if exif.get(_ORIENTATION) in range(1, 9):
            tags.append((_ORIENTATION, DATATYPE.SHORT, 1, exif[_ORIENTATION], True))
        x, y = map(float, picture.info.get("dpi", (0, 0)))
        return cls(resolution=(x, y) if x > 0 and y > 0 else None, tags=tags)


def carried_tags(page: TiffPage) -> list[Tag]:
    """A page's text, orientation and map coordinates."""
    tags = []
    for tag in page.tags:
        if tag.dtype == DATATYPE.ASCII and _is_text(tag.code, tag.value):
            tags.append(_text_tag(tag.code, tag.value))
        elif tag.code == _ORIENTATION or tag.code in _GEOTIFF:
            tags.append((tag.code, tag.dtype, tag.count, tag.value, True))
    return tags


def later_text(pages: Iterable[TiffPage | TiffFrame]) -> Iterator[str]:
    """A line for each text of a later page that the first lacks, such as an angle or a time."""
    first = None
    for number, page in enumerate(pages, 1):
        if page.is_virtual:  # as in ScanImage's large files, where a page has pixels but no tags
            continue
        tags = page.aspage().tags
        texts = [(x.name, x.value) for x in tags if x.dtype == DATATYPE.ASCII]
        first = texts if first is None else first
        yield from (f"Page {number} {name}: {x}" for name, x in texts if (name, x) not in first)


def _is_text(code: int, value: Any) -> bool:
    return isinstance(value, str) and code not in _NOT_CARRIED


def _text_tag(code: int, text: str) -> Tag:
    return code, DATATYPE.ASCII, 0, text.encode(), True
