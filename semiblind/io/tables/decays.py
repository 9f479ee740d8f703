"""Decay curves and their IRF from tables or images, on one time axis."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from semiblind._errors import InputError, SemiblindWarning
from semiblind.io.formats import has_image_suffix
from semiblind.io.image import read_image
from semiblind.io.tables.columns import Table, read_table


def read_decays(
    path: Path, *, time_step: float | None, axes: str | None, series: str | None
) -> tuple[NDArray[np.float64], Table]:
    """The times and the curves in a table, or in an image with an axis of time."""
    table = _read_cube(path, axes, series) if has_image_suffix(path) else read_table(path)
    if time_step is None:
        if table.time is None:
            raise InputError(
                f"{path} has no time column and states no time step; give the time between "
                f"samples with --time-step."
            )
        return table.time, table
    if table.time is not None and (table.time_unit or (np.diff(table.time) != 1).any()):
        raise InputError(f"{path} gives its own times; leave out --time-step.")
    return time_step * np.arange(table.counts.shape[-1], dtype=float), replace(table, time=None)


def read_irf(path: Path, decays: Table, time: NDArray[np.float64]) -> NDArray[np.float64]:
    """The one curve in a table whose times, if it gives them, are the decays' `time`."""
    irf = read_table(path)
    if len(irf.counts) != 1:
        raise InputError(f"The IRF {path} has {len(irf.counts)} columns of counts; give one.")
    if irf.time is not None and len(irf.time) == len(time):
        if decays.time is None and not irf.time_unit and (np.diff(irf.time) == 1).all():
            return irf.counts[0]  # channel numbers
        spans = np.ptp(irf.time), np.ptp(time)
        if abs(spans[0] - spans[1]) > spans[1] / len(irf.time) / 2:
            raise InputError(
                f"The times of the IRF {path} span {spans[0]:g}, and those of the decays "
                f"{spans[1]:g}; give both at the same times, in the same unit."
            )
        if decays.time is not None and abs(irf.time[0] - time[0]) > spans[1] / len(time) / 2:
            warnings.warn(
                f"The IRF's times begin {irf.time[0] - time[0]:g} after the decays'. Their rows "
                f"are matched one to one, so the shift includes that difference.",
                SemiblindWarning,
                stacklevel=2,
            )
    return irf.counts[0]


def _read_cube(path: Path, axes: str | None, series: str | None) -> Table:
    image = read_image(path, axes=axes, series=series)
    stacked = [axis for axis in range(image.data.ndim - 2) if image.data.shape[axis] > 1]
    if len(stacked) > 1:
        raise InputError(
            f"{path} has axes {image.axes} and shape {image.data.shape}; give an image with "
            f"rows, columns and time alone."
        )
    counts = image.data.reshape(*(image.data.shape[axis] for axis in (*stacked, -2, -1)))
    if stacked and image.axes[stacked[0]] != "Q":
        return Table(None, None, np.moveaxis(counts, 0, -1))
    warnings.warn(
        f"{path} names no axis of time, so the last in its shape {counts.shape} was taken. Say "
        f"which it is with --axes YXT or --axes TYX.",
        SemiblindWarning,
        stacklevel=3,
    )
    return Table(None, None, counts)
