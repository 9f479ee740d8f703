"""Reading one dataset of an HDF5 file, with what NeXus, Fiji and netCDF say about it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from semiblind._errors import InputError
from semiblind.io.base import (
    Header,
    PixelSize,
    Source,
    known_steps,
    pixel_size,
    rescaled,
    unnamed_axes,
)
from semiblind.io.hdf5.tree import HISTORY, Hdf5Metadata, find_dataset, text, walk

BLANKS = ("_FillValue", "missing_value")
_CHUNK_CACHE_BYTES = 2**27  # or a chunk that spans many frames is unpacked again for each
_LETTERS = {"time": "T", "channel": "C", **{letter.lower(): letter for letter in "TZCSYX"}}


@contextmanager
def open_hdf5(path: Path, wanted: int | str | None) -> Iterator[Source]:
    """Open the dataset with the path, name or number that is `wanted`, or the file's default."""
    with h5py.File(path, "r", locking="best-effort", rdcc_nbytes=_CHUNK_CACHE_BYTES) as file:
        name = find_dataset(file, wanted)
        dataset = file[name]
        attributes = dataset.attrs
        _load_filters(dataset)
        spacing = _spacing(file, name)
        header = Header(
            shape=dataset.shape,
            axes=_axes(dataset, file[name.rpartition("/")[0] or "/"]),
            dtype=dataset.dtype.newbyteorder("="),
            pixel_size=spacing.get("X"),
            spacing=spacing,
            unit=text(attributes.get("units", attributes.get("unit"))) or None,
            notes=_notes(attributes),
            native=Hdf5Metadata(path.absolute(), name, dataset.shape),
        )
        source = Source(
            header, lambda index: dataset[index].astype(header.dtype), _companions(dataset, path)
        )
        yield rescaled(
            source,
            zero=_number(attributes.get("add_offset", 0)),
            slope=_number(attributes.get("scale_factor", 1)),
            blank=next((_number(attributes[x]) for x in BLANKS if x in attributes), np.nan),
        )


def _number(value: Any) -> float:
    return float(np.ravel(value)[0])


def _load_filters(dataset: h5py.Dataset) -> None:
    """Make sure that the compression can be undone. Detectors often use one that HDF5 lacks."""
    settings = dataset.id.get_create_plist()
    for code, *_, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"it is compressed with the filter {text(name) or code}; install hdf5plugin"
            )
    if dataset.is_virtual:  # whose parts may be compressed
        with suppress(ImportError):
            import_module("hdf5plugin")


def _companions(dataset: h5py.Dataset, path: Path) -> tuple[Path, ...]:
    """The other files that hold the pixels. All must exist, or HDF5 would read zeros for them."""
    home = Path(dataset.file.filename)
    files = {home}
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        if part.file_name != "." and "%" not in part.file_name:  # itself, or a numbered series
            places = home.parent / part.file_name, home.parent / Path(part.file_name).name
            if not (found := next((place for place in places if place.is_file()), None)):
                raise InputError(
                    f"some of its frames are in {part.file_name}, which is missing; put its files "
                    f"in one folder"
                )
            files.add(found)
    return tuple(sorted(file for file in files if not file.samefile(path)))


def _axes(dataset: h5py.Dataset, group: h5py.Group) -> str:
    """The letters of the axes, if the file names a y and then an x."""
    listed = text(dataset.attrs.get("axes", group.attrs.get("axes")))
    for names in [dimension.label for dimension in dataset.dims], re.split(r"\s*[:,]\s*", listed):
        axes = "".join(_LETTERS.get(name.lower(), "Q") for name in names)
        named = axes.replace("Q", "")
        if len(axes) == dataset.ndim and "YX" in axes and len(set(named)) == len(named):
            return axes
    return unnamed_axes(dataset.ndim)


def _spacing(file: h5py.File, name: str) -> dict[str, PixelSize]:
    """The steps from Fiji's attribute, or else from the NeXus detector that took the frames."""
    dataset = file[name]
    if "element_size_um" in dataset.attrs:
        sizes = zip("XYZ", np.ravel(dataset.attrs["element_size_um"])[::-1], strict=False)
        return known_steps(**{axis: pixel_size(size, "um") for axis, size in sizes})
    entry = file[name.split("/")[1]]
    groups = {x for _, x in walk(entry if isinstance(entry, h5py.Group) else file)}
    detectors = [x for x in {entry, *groups} if isinstance(x, h5py.Group) and "x_pixel_size" in x]
    owners = [group for group in detectors if dataset in group.values()] or detectors
    if len(owners) != 1:
        return {}
    fields = {axis: owners[0].get(f"{axis.lower()}_pixel_size") for axis in "XYZ"}
    return known_steps(**{axis: _length(field) for axis, field in fields.items()})


def _length(field: Any) -> PixelSize | None:
    if not isinstance(field, h5py.Dataset) or field.size != 1:
        return None
    return pixel_size(text(field[()]), text(field.attrs.get("units")))


def _notes(attributes: h5py.AttributeManager) -> str:
    """The attributes that are text or single numbers, for an output in another format."""
    lines = []
    for key in attributes:
        with suppress(OSError, TypeError):  # a type that NumPy lacks
            value = np.asarray(attributes[key])
            if key != HISTORY and value.size == 1 and value.dtype.kind in "biufSU":
                lines.append(f"{key}: {text(value)}")
    return "\n".join([*lines, text(attributes.get(HISTORY))]).strip()
