"""Decay curves and their IRF from tables or images, on one time axis."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from semiblind._errors import InputError, SemiblindWarning
from semiblind.io.image import read_image
from semiblind.io.names import has_image_suffix
from semiblind.io.tables.columns import Table, looks_like_decay, read_table
from semiblind.io.tables.headings import SECONDS

_IRF_NAME = re.compile(r"(?<![a-z])(irf|prompt|instr[a-z.]*[\W_]*resp[a-z]*)(?![a-z])", re.I)
_STEP_RATIO = 20  # steps that differ by more than this are in different units


def read_decays(
    path: Path, *, time_step: float | None, axes: str | None, series: str | None
) -> tuple[NDArray[np.float64], Table]:
    """The times and the curves in a table, or in an image with an axis of time."""
    table = _read(path, axes, series)
    if time_step is None:
        if table.time is None:
            raise InputError(
                f"{path} has no time column and states no time step; give the time between "
                f"samples with --time-step."
            )
        return table.time, table
    if table.time is not None and not _counts_channels(table):
        raise InputError(f"{path} gives its own times; leave out --time-step.")
    return time_step * np.arange(table.counts.shape[-1], dtype=float), replace(table, time=None)


def read_irf(path: Path, decays: Table, time: NDArray[np.float64]) -> NDArray[np.float64]:
    """The `irf` of `fit_decays`: values at the decays' `time`, or a row of times over them."""
    irf = _read(path, None, None)
    values = irf.counts if irf.irf is None else irf.irf
    if (count := values.size // values.shape[-1]) != 1:
        raise InputError(f"The IRF {path} has {count} columns of counts; give one.")
    values = values.reshape(-1)
    if irf.time is None or (decays.time is None and _counts_channels(irf)):
        return values
    is_known = bool(irf.time_unit and decays.time_unit)
    own = irf.time * (
        SECONDS[str(irf.time_unit)] / SECONDS[str(decays.time_unit)] if is_known else 1
    )
    own_step, step = np.diff(own).mean(), np.diff(time).mean()
    if decays.time is None:
        own = own - own[0]  # as the decays' first sample is at zero
    if len(own) == len(time) and abs(own_step - step) * len(time) <= step / 2:
        if abs(own[0] - time[0]) > step / 2:
            _warn(
                f"The IRF's times begin {own[0] - time[0]:g} after the decays'. Their rows are "
                f"matched one to one, so the shift includes that difference."
            )
        return values
    is_plausible = 1 / _STEP_RATIO < own_step / step < _STEP_RATIO
    if not is_known and (not is_plausible or _counts_channels(irf) != _counts_channels(decays)):
        raise InputError(
            f"The times of the IRF {path} go in steps of {own_step:g}, and those of the decays of "
            f"{step:g}; give both in the same unit, or name the units in the headings."
        )
    return np.stack([own, values])


def _counts_channels(table: Table) -> bool:
    """Whether the table's times may be mere channel numbers."""
    return table.time is not None and not table.time_unit and bool((np.diff(table.time) == 1).all())


def _read(path: Path, axes: str | None, series: str | None) -> Table:
    if not has_image_suffix(path):
        return _without_irf(read_table(path), path)
    if path.suffix.lower() == ".npy":
        with suppress(ValueError, OSError, EOFError):  # the image reader words these better
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            if getattr(array, "ndim", None) == 1 and array.size:
                return Table(None, None, np.array(array)[None])
    return _read_cube(path, axes, series)


def _without_irf(table: Table, path: Path) -> Table:
    """Set apart a column that is headed as the instrument response, if there are others."""
    is_irf = np.array([bool(_IRF_NAME.search(name)) for name in table.names])
    if is_irf.all() or not is_irf.any():
        return table
    if is_irf.sum() > 1:
        listed = ", ".join(repr(name[:40]) for name in compress(table.names, is_irf))
        raise InputError(
            f"In {path}, each of {listed} seems to be an IRF; keep one for all curves."
        )
    names, (irf,) = tuple(compress(table.names, ~is_irf)), table.counts[is_irf]
    # An IRF that was recorded for a shorter time leaves its last cells empty.
    irf[np.flatnonzero(np.isfinite(irf))[-1] + 1 :] = 0
    return replace(table, counts=table.counts[~is_irf], names=names, irf=irf)


def _read_cube(path: Path, axes: str | None, series: str | None) -> Table:
    image = read_image(path, axes=axes, series=series)
    stacked = [axis for axis in range(image.data.ndim - 2) if image.data.shape[axis] > 1]
    if len(stacked) > 1:
        raise InputError(
            f"{path} has axes {image.axes} and shape {image.data.shape}; give an image with "
            f"rows, columns and time alone."
        )
    counts = image.data.reshape(*(image.data.shape[axis] for axis in (*stacked, -2, -1)))
    is_named = bool(stacked) and image.axes[stacked[0]] != "Q"
    is_first = is_named or _is_time_first(counts, path)
    counts = np.moveaxis(counts, 0, -1) if is_first else counts
    if counts.ndim == 2 and len(counts) > 1 and (np.diff(counts[0].astype(float)) > 0).all():
        return Table(counts[0].astype(float), None, counts[1:])  # a table saved as an array
    return Table(None, None, counts, pixel_size=image.pixel_size if is_first else None)


def _is_time_first(counts: NDArray[Any], path: Path) -> bool:
    """Whether time is the first of unnamed axes or the last, by where the counts decay."""
    is_paged = counts.ndim == 3 and path.suffix.lower() in (".tif", ".tiff")
    first, last = (looks_like_decay(counts, axis) for axis in (0, counts.ndim - 1))
    is_first = first if first != last else is_paged or (counts.ndim == 2 and counts.shape[1] < 8)
    if not (is_paged and first):
        _warn(
            f"{path} names no axis of time, so the {'first' if is_first else 'last'} in its shape "
            f"{counts.shape} was taken."
            + " Say which it is with --axes YXT or --axes TYX."
            * (counts.ndim == 3)
        )
    return is_first


def _warn(message: str) -> None:
    warnings.warn(message, SemiblindWarning, stacklevel=3)
