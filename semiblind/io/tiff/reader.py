"""Reading TIFF files: plain, ImageJ, OME and BigTIFF."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from semiblind._errors import InputError
from semiblind.io.base import (
    Header,
    Index,
    Source,
    captured_log,
    choose_image,
    is_display_table,
    pixel_size,
)
from semiblind.io.tiff import ome
from semiblind.io.tiff.metadata import TiffMetadata, carried_tags
from semiblind.io.tiff.series import Series, list_series
from semiblind.io.tiff.values import calibrated

_LOST_PAGES = re.compile(r"page offset|first page|corrupted|failed to (read|reshape)")
_NOT_INTENSITIES = {PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB, PHOTOMETRIC.YCBCR}


@contextmanager
def open_tiff(path: Path, wanted: int | str | None) -> Iterator[Source]:
    """Open the series numbered `wanted`, or the only one."""
    # Micro-Manager's files are read as the OME-TIFF files that they also are.
    with TiffFile(path, is_mmstack=False) as tiff:
        with captured_log("tifffile") as complaints:
            xml = tiff.ome_metadata
            companions = ome.companion_files(xml, path.parent) if xml else ()
            series = choose_image(dict(enumerate(list_series(tiff))), wanted, str, "--series")
            source = Source(_header(tiff, series), series.reader(), companions)
        # tifffile only logs the loss of pages, and goes on with the rest.
        if any(map(_LOST_PAGES.search, complaints)):
            raise InputError("it is damaged or cut short; copy or export it again")
        colors = _true_colors(series)
        page = series.parts[0].keyframe
        yield calibrated(source, page) if colors is None else _expand_palette(source, colors)


def _header(tiff: TiffFile, series: Series) -> Header:
    first = series.parts[0]
    page = first.keyframe
    calibrated = page.resolutionunit == RESUNIT.CENTIMETER and page.resolution[0] != 1
    has_resolution = "XResolution" in page.tags and min(page.resolution) > 0
    known_unit = page.resolutionunit if page.resolutionunit in list(RESUNIT) else RESUNIT.NONE
    header = Header(
        shape=series.shape,
        axes=series.axes,
        dtype=first.dtype,
        alpha=_alpha(page) if "S" in series.axes else None,
        pixel_size=pixel_size(_pixel_width(page), "cm") if calibrated else None,
        notes="" if page.description == page.shaped_description else page.description,
        native=TiffMetadata(
            layout=(series.shape, series.axes),
            photometric=_photometric(page),
            premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
            resolution=page.resolution if has_resolution else None,
            resolution_unit=known_unit,
            tags=carried_tags(page),
        ),
    )
    number = next((n for n, other in enumerate(tiff.series) if other is first), 0)
    if first.kind == "ome" and tiff.ome_metadata:
        return _with_ome(header, ome.single_image(tiff.ome_metadata, number))
    if first.kind == "shaped" and tiff.shaped_metadata:
        return _with_shaped(header, tiff.shaped_metadata[number])
    if tiff.imagej_metadata:
        return _with_imagej(header, tiff.imagej_metadata, page)
    return header


def _with_ome(header: Header, xml: str) -> Header:
    size, notes = ome.describe(xml)
    return replace(header, pixel_size=size, notes=notes, native=replace(header.native, ome=xml))


def _with_imagej(header: Header, settings: dict[str, Any], page: TiffPage) -> Header:
    return replace(
        header,
        pixel_size=pixel_size(_pixel_width(page), settings.get("unit")) or header.pixel_size,
        notes=settings.get("Info", ""),
        native=replace(header.native, imagej=settings),
    )


def _with_shaped(header: Header, settings: dict[str, Any]) -> Header:
    if "axes" not in settings and header.axes.endswith("SYX"):
        # Left to itself, tifffile saves a stack of three or four frames as RGB or RGBA.
        header = header.with_axes(header.axes.replace("S", "Q"))
    size = pixel_size(settings.get("pixel_size"), settings.get("pixel_size_unit"))
    return replace(
        header,
        pixel_size=size or header.pixel_size,
        unit=settings.get("value_unit"),
        native=replace(header.native, shaped=settings),
    )


def _pixel_width(page: TiffPage) -> float | None:
    return 1 / page.resolution[0] if page.resolution[0] else None


def _alpha(page: TiffPage) -> int | None:
    extras = enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples))
    return next((sample for sample, kind in extras if kind != EXTRASAMPLE.UNSPECIFIED), None)


def _photometric(page: TiffPage) -> PHOTOMETRIC:
    """What the decoded values mean."""
    jpeg = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if page.photometric == PHOTOMETRIC.YCBCR and jpeg:
        return PHOTOMETRIC.RGB
    if page.photometric in _NOT_INTENSITIES:
        name = PHOTOMETRIC(page.photometric).name
        raise InputError(f"its {name} colours are not intensities; save it as RGB or gray")
    if page.photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED):
        return PHOTOMETRIC(page.photometric)
    return PHOTOMETRIC.MINISBLACK


def _true_colors(series: Series) -> NDArray[Any] | None:
    """The (n, 3) palette, unless the stored values are themselves the measurement."""
    first = series.parts[0]
    page = first.keyframe
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return None
    colors = page.colormap.T
    if page.parent.is_imagej or first.kind == "ome" or is_display_table(colors):
        return None
    if "S" in series.axes:
        raise InputError("it has a colour palette and extra samples; save it as RGB")
    return (colors >> 8 if colors.max() > 255 else colors).astype(np.uint8)


def _expand_palette(source: Source, colors: NDArray[Any]) -> Source:
    def read(index: Index) -> NDArray[Any]:
        return colors[:, index[-1]][source.read(index[:-1]).astype(np.intp)]

    header = source.header
    header = replace(header, shape=(*header.shape, 3), axes=header.axes + "S", dtype=colors.dtype)
    return replace(source, header=header, read=read)
