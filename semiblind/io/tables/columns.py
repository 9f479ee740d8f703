"""Tables of decay curves: a row for each time, and a column for each curve."""

import csv
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from semiblind._errors import InputError, SemiblindWarning
from semiblind._files import PathLike, atomic_path, read_text
from semiblind._limits import MAX_TABLE_BYTES
from semiblind.io.tables.delimited import Block, Line, find_block

_UNIT = r"(?<![a-z])([fpnuµμm]?s)(?![a-z])"
_TIME_NAME = re.compile(rf"(times?|delay|zeit|temps|tiempo)(?![a-z]).*|t?[\W_]*{_UNIT}\W*|t", re.I)
_CHANNEL_NAME = re.compile(r"(chan(nel)?|ch|bin|index|sample)s?\W*(no|number)?\W*", re.I)
# "2.7E-02ns/ch", or "ns/channel" with its value on the next line.
_STEP = r"(?P<step>(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?)"
_PER_CHANNEL = rf"(?P<unit>{_UNIT})\s*/\s*(ch|bin)[a-z]*"
_CALIBRATIONS = (
    rf"{_PER_CHANNEL} *[:=] *{_STEP}",
    rf"{_STEP} *{_PER_CHANNEL}",
    rf"{_PER_CHANNEL}[\s:=]*{_STEP}",
)
_CLEAR_RISE = 8  # rows: no decay rises through this many and never falls


@dataclass(frozen=True)
class Table:
    """Decay curves from a file.

    Attributes:
        time: The time of each sample, or None if the file does not give it.
        time_unit: Its unit, if the file names one.
        counts: The curves, of shape (..., samples).
        names: A name for each curve of a table.
    """

    time: NDArray[np.float64] | None
    time_unit: str | None
    counts: NDArray[np.float64]
    names: tuple[str, ...] = ()


def read_table(path: PathLike) -> Table:
    """Read a table with any common delimiter, decimal mark, encoding and header.

    Raises:
        InputError: The file is ragged, ambiguous or not a table.
    """
    text = read_text(path, limit=MAX_TABLE_BYTES, what="table")
    try:
        block = find_block(text)
        table = _interpret(block)
    except InputError as error:
        raise InputError(f"Cannot read the table {path}: {error}.") from error
    for line in block.after:
        if not line.is_comment and re.search(r"\d", "".join(line.cells)):
            _warn(
                f"Line {line.number} of {path} begins with {line.cells[0][:40]!r} and was skipped."
            )
    if missing := int((~np.isfinite(table.counts)).sum()):
        _warn(f"{missing} of the values in {path} are missing, and were left out.")
    return table


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Write CSV in which text stays text when a spreadsheet opens it."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(map(_as_cell, row) for row in (header, *rows))


def _interpret(block: Block) -> Table:
    names, units = _header(block)
    filled = np.count_nonzero(~np.isnan(block.values), axis=0) > 0
    for name in filter(None, compress(names, ~filled)):
        _warn(f"The column {name[:40]!r} holds no numbers and was skipped.")
    columns = np.flatnonzero(filled).tolist()
    step, unit = _calibration(block.before)
    timed, counters = _axis_columns(block, columns, names, calibrated=bool(step))
    if not timed and not counters:
        _check_rows_are_samples(block)
    curves = [column for column in columns if column not in timed + counters]
    if not curves:
        raise InputError("it has no column of counts; give the time, then a column for each curve")

    time = None if step is None else step * np.arange(len(block.values), dtype=np.float64)
    if timed:
        time = _times(block, timed)
        found = re.search(_UNIT, f"{names[timed[0]]} {units[timed[0]]}", re.I)
        unit = found[1].lower() if found else None
    labels = tuple(names[column] or f"curve {n}" for n, column in enumerate(curves, 1))
    return Table(time, unit, np.ascontiguousarray(block.values[:, curves].T), labels)


def _axis_columns(
    block: Block, columns: list[int], names: list[str], *, calibrated: bool
) -> tuple[list[int], list[int]]:
    """The columns that hold times, and those that only number the rows."""
    timed = [column for column in columns if _TIME_NAME.fullmatch(names[column])]
    counters = [column for column in columns if _is_counter(block, column, names[column])]
    steps = np.diff(block.values, axis=0)
    rising = np.flatnonzero((steps > 0).all(0) & (len(block.values) >= _CLEAR_RISE)).tolist()
    # No decay rises nearly all the way, so such a first column is the time or a channel number.
    if not timed and np.mean(steps[:, 0] > 0) > 0.8:
        by_one = (steps[:, 0] == 1).all()
        if by_one and 1 in rising:
            timed.append(1)
        numbered = timed or (0 in counters and names[0]) or (calibrated and by_one)
        (counters if numbered else timed).append(0)
    for column in sorted(set(rising) - {*timed, *counters}):
        if not timed or (block.values[:, column] != block.values[:, timed[0]]).any():
            raise InputError(
                f"column {column + 1} rises all the way, so it is no decay; name it 'time' if it "
                f"is the time, or else remove it"
            )
        timed.append(column)
    return timed, counters


def _check_rows_are_samples(block: Block) -> None:
    """Without a column of times, a row that is passed over would shift all the later ones."""
    spacing, above = np.diff(block.numbers), block.before[-1] if block.before else None
    skipped = [block.numbers[row] + 1 for row in np.flatnonzero(spacing > spacing.min())]
    if above and not above.cells[0] and above.ends_in_numbers:
        skipped.insert(0, above.number)
    if skipped:
        raise InputError(
            f"line {skipped[0]} lacks its first value, and there is no time column to place the "
            f"rows after it; add one, or remove the line if it is no sample"
        )
    if block.delimiter == "," and block.values.shape[1] == 2 and above and len(above.cells) == 1:
        _warn("One heading stands over two columns. If they are one with decimal commas, fix that.")


def _header(block: Block) -> tuple[list[str], list[str]]:
    """The columns' names, and their units if those have a line of their own."""
    width = block.values.shape[1]
    filled = int((~np.isnan(block.values).all(0)).sum())
    lines = [line for line in block.before[-2:] if _spans(_labels(line), filled, width)]
    rows = [(_labels(line) + [""] * width)[:width] for line in lines]
    named = [any(map(_TIME_NAME.fullmatch, row)) or _CHANNEL_NAME.fullmatch(row[0]) for row in rows]
    if len(rows) < 2 or not named[0]:
        return rows[-1] if rows else [""] * width, [""] * width
    if lines[1].ends_in_numbers and not named[1]:
        raise InputError(
            f"line {lines[1].number} begins with {rows[1][0][:40]!r} where a time belongs; correct "
            f"or remove it"
        )
    return rows[0], rows[1]


def _labels(line: Line) -> list[str]:
    first, *rest = line.cells
    if not line.is_comment:
        return line.cells
    return [first, *rest] if (first := first.lstrip("#%/ ")) else rest


def _spans(cells: list[str], filled: int, width: int) -> bool:
    """Whether these cells can name the columns, of which the first may have no name."""
    return len(cells) >= filled and not any(cells[width:]) and any(cells[1:] or cells)


def _calibration(lines: list[Line]) -> tuple[float | None, str | None]:
    """The time between channels and its unit, if the lines above the numbers state them."""
    text = "\n".join(" ".join(line.cells) for line in lines)
    for pattern in _CALIBRATIONS:
        if found := re.search(pattern, text, re.I):
            return float(found["step"].replace(",", ".")), found["unit"].lower()
    return None, None


def _is_counter(block: Block, column: int, name: str) -> bool:
    """Whether a column only numbers the rows."""
    steady = np.diff(block.values[:, column]) == 1
    if not _CHANNEL_NAME.fullmatch(name):
        return not name and bool(steady.all())
    if column == 0 and not steady.all():
        line = block.numbers[int(steady.argmin()) + 1]
        raise InputError(
            f"the column {name!r} does not go up by one at line {line}; give every channel a row, "
            f"or give times"
        )
    return bool(steady.all())


def _times(block: Block, columns: list[int]) -> NDArray[np.float64]:
    time = block.values[:, columns[0]]
    if not (np.diff(time) > 0).all():
        row = int(np.argmin(np.diff(time) > 0)) + 1
        raise InputError(
            f"the time goes from {time[row - 1]:g} to {time[row]:g} at line {block.numbers[row]}; "
            f"give a row for each time, in increasing order"
        )
    if (time != block.values[:, columns].T).any():
        raise InputError("its time columns differ; give all curves at the same times")
    return time.copy()


def _as_cell(value: str | float) -> str | float:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if math.isnan(value) else value


def _warn(message: str) -> None:
    warnings.warn(message, SemiblindWarning, stacklevel=3)
