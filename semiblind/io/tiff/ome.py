"""The XML that describes an OME-TIFF file."""

import uuid
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from semiblind._errors import InputError
from semiblind.io.base import PixelSize, known_steps, pixel_size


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
