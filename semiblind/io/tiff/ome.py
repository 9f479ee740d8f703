"""The XML that describes an OME-TIFF file."""

import math
import uuid
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import OmeXml, OmeXmlError

from semiblind._errors import InputError
from semiblind.io.base import Header, PixelSize, known_steps, pixel_size

_FREE_PLANES = 2**20  # up to this many are quick to list, so `check_size` lets them pass
_LEAST_PAGE_BYTES = 64


def companion_files(xml: str, folder: Path) -> tuple[Path, ...]:
    """The other files of a split set. All must exist, or tifffile would read zeros for them."""
    root = ElementTree.fromstring(xml)
    names = {
        name
        for reference in root.iterfind(".//{*}TiffData/{*}UUID")
        if (name := reference.get("FileName")) and reference.text != root.get("UUID")
    }
    files = tuple(folder / name for name in sorted(names))
    if missing := [file.name for file in files if not file.is_file()]:
        raise InputError(
            f"it is part of a split OME-TIFF set that lacks {', '.join(missing)}; put the whole "
            f"set in one folder"
        )
    return files


def check_size(xml: str, file_bytes: int) -> None:
    """Refuse more planes than the files could hold, before tifffile makes a list of them all."""
    for pixels in ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels"):
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")
        if planes > max(_FREE_PLANES, file_bytes // _LEAST_PAGE_BYTES):
            raise InputError(
                f"its OME-XML lists {planes:,} planes, far more than it holds; export it again"
            )


def single_image(xml: str, number: int) -> str:
    """The XML without the images other than `number`, and without the plates that list them."""
    root = ElementTree.fromstring(xml)
    images = root.findall("{*}Image")
    others = images[:number] + images[number + 1 :]
    for element in root.findall("{*}Plate") + others if others else []:
        root.remove(element)
    return _serialize(root)


def describe(xml: str) -> tuple[dict[str, PixelSize], str]:
    """The spacing and the description of a single image."""
    root = ElementTree.fromstring(xml)
    pixels = _pixels(root)
    steps = {
        x: pixel_size(pixels.get(f"PhysicalSize{x}"), pixels.get(f"PhysicalSize{x}Unit", "um"))
        for x in "XYZ"
    }
    return known_steps(**steps), root.findtext("{*}Image/{*}Description") or ""


def from_header(header: Header, pages: int, samples: int) -> str:
    """XML for an image that has none. Unnamed axes become those of T, Z and C that are free."""
    free = (axis for axis in ("ZTC" if "Z" in header.spacing else "TZC") if axis not in header.axes)
    axes = "".join(axis if axis in "TZCSYX" else next(free, "Q") for axis in header.axes)
    steps = {axis: header.step(axis) for axis in "XYZ"}
    sizes = {f"PhysicalSize{axis}": x[0] for axis, x in steps.items() if x and x[1] == "um"}
    height, width = (header.shape[axes.index(axis)] for axis in "YX")
    planar, interleaved = (1, samples) if axes.endswith("S") else (samples, 1)
    document = OmeXml()
    try:
        stored = pages, planar, 1, height, width, interleaved
        document.addimage(header.dtype, header.shape, stored, axes=axes, **sizes)
    except (OmeXmlError, ValueError) as error:
        raise InputError(
            f"OME-TIFF cannot hold the axes {header.axes}; leave .ome out of the output's name."
        ) from error
    return document.tostring()


def for_output(xml: str, dtype: np.dtype[Any], planes: int, notes: str) -> str:
    """The XML of a single image, rewritten for a new file of floats that holds all its planes."""
    root = ElementTree.fromstring(xml)
    namespace = root.tag.removesuffix("OME")
    root.set("UUID", uuid.uuid4().urn)

    pixels = _pixels(root)
    pixels.attrib |= {"Type": "float" if dtype.itemsize == 4 else "double", "BigEndian": "false"}
    pixels.attrib.pop("SignificantBits", None)
    for element in pixels.findall("{*}TiffData"):
        pixels.remove(element)
    data = Element(f"{namespace}TiffData", IFD="0", PlaneCount=str(planes))
    pixels.insert(len(pixels.findall("{*}Channel")), data)

    image = root.findall("{*}Image")[0]
    description = image.find("{*}Description")
    if description is None:
        description = Element(f"{namespace}Description")
        earlier = image.findall("{*}AcquisitionDate") + image.findall("{*}ExperimenterRef")
        image.insert(len(earlier), description)  # the schema fixes the order
    description.text = "".join(c for c in notes if c.isprintable() or c in "\n\t")
    return '<?xml version="1.0" encoding="UTF-8"?>' + _serialize(root)


def _pixels(root: Element) -> Element:
    return root.findall("{*}Image/{*}Pixels")[0]


def _serialize(root: Element) -> str:
    """ASCII text in which OME's namespace is the default one, as readers look for `<OME`."""
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return ElementTree.tostring(root, encoding="us-ascii").decode()
