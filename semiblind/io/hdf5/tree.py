"""Finding things in an HDF5 file, where an object may have several paths or lie in another file."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from semiblind._errors import InputError
from semiblind.io.base import choose_image

CHOSEN = "semiblind_dataset"
"""The attribute of an output's root that holds the path of the dataset we wrote."""

HISTORY = "semiblind_history"
"""The attribute of that dataset that holds its provenance."""


@dataclass(frozen=True)
class Hdf5Metadata:
    """Where an HDF5 output finds what it takes over from its input: the file, and the dataset."""

    file: Path
    name: str
    shape: tuple[int, ...]


def walk(root: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Each path with its object, or with None if its link is broken. A group is entered once."""
    entered, groups = {root}, [("", root)]
    for prefix, group in groups:
        for key in group:
            yield f"{prefix}/{key}", (item := group.get(key))
            if isinstance(item, h5py.Group) and item not in entered:
                entered.add(item)
                groups.append((f"{prefix}/{key}", item))


def is_image(item: Any) -> bool:
    """Whether `item` is a dataset of numbers with rows and columns."""
    return isinstance(item, h5py.Dataset) and item.ndim >= 2 and item.dtype.kind in "biufc"


def text(value: Any) -> str:
    """An attribute as text, in whichever of HDF5's many forms it was stored."""
    items = np.ravel("" if value is None else value).tolist()
    return ", ".join(x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in items)


def find_dataset(file: h5py.File, wanted: int | str | None) -> str:
    """The path of the image that is `wanted`, else of the file's default or its only one."""
    start = text(file.attrs.get(CHOSEN)) if wanted is None else str(wanted)
    if is_image(file.get(path := _signal(file, "/" + start.strip("/")))):
        return path
    paths: dict[Any, list[str]] = {}
    broken = []
    for path, item in walk(file):
        if is_image(item):
            paths.setdefault(item, []).append(path)
        elif item is None:
            broken.append(path)
    if broken and (not paths or f"/{start.strip('/')}" in broken):
        raise InputError(f"it links to missing data at {broken[0]}; put its files in one folder")
    signals = [names for names in paths.values() if any(_is_signal(file, x) for x in names)]
    if wanted is None and len(signals) == 1:
        return signals[0][0]
    return choose_image(
        dict(enumerate(paths.values())),
        wanted,
        lambda names: f"{names[0]} {file[names[0]].shape}",
        lambda names: [form for x in names for form in (x, x[1:], x.rpartition("/")[2])],
    )[0]


def _signal(file: h5py.File, path: str) -> str:
    """Follow NeXus's `default` and `signal` attributes from `path` down to a dataset."""
    visited = set()
    while isinstance(group := file.get(path), h5py.Group) and group not in visited:
        visited.add(group)
        if child := text(group.attrs.get("signal", group.attrs.get("default"))):
            path = f"{path.rstrip('/')}/{child}"
    return path


def _is_signal(file: h5py.File, path: str) -> bool:
    """Whether NeXus marks a dataset as the measurement, in today's way or in the older one."""
    parent, _, name = path.rpartition("/")
    on_group = text(file[parent or "/"].attrs.get("signal"))
    return on_group == name or text(file[path].attrs.get("signal")) == "1"
