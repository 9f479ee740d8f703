"""What the lines above a table's numbers say: the columns' names, and the unit and step of time."""

import re
from dataclasses import dataclass

import numpy as np

from semiblind._errors import InputError
from semiblind.io.tables.delimited import Block, Line

SECONDS = {
    "fs": 1e-15,
    "ps": 1e-12,
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,
    "μs": 1e-6,
    "ms": 1e-3,
    "s": 1,
}
_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "µ", "milli": "m", r"\mu": "µ"}
_UNIT = r"(?<![a-z])([fpnuµμm]?s)(?![a-z])"
_TIME_WORD = r"(times?|delay|zeit|temps|tiempo)(?![a-z]).*|t"
TIME_NAME = re.compile(rf"{_TIME_WORD}|t?[\W_]*{_UNIT}\W*", re.I)
CHANNEL_NAME = re.compile(r"(chan(nel)?|ch|bin|index|sample)s?\W*(no|number)?\W*", re.I)
_COUNT_UNIT = re.compile(r"\W*(counts?|cts|cps|cnts|photons|a\.? ?u|arb.*|m?v)?\W*", re.I)
# "2.7E-02ns/ch", or "ns/channel" with its value on the next line.
_STEP = r"(?P<step>(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?)"
_PER_CHANNEL = rf"(?P<unit>{_UNIT})\s*/\s*(ch|bin)[a-z]*"
_CALIBRATIONS = (
    rf"{_PER_CHANNEL} *[:=] *{_STEP}",
    rf"{_STEP} *{_PER_CHANNEL}",
    rf"{_PER_CHANNEL}[\s:=]*{_STEP}",
)
_POWER = re.compile(r"(?:10[\^*{( ]*|1e)(-\d+)[})\s*·×]*s\b")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--")
_MOST_ROWS = 5  # of names, units and comments


@dataclass(frozen=True)
class Headings:
    """The rows of text that have a cell for each column.

    Attributes:
        names: The row that names the columns.
        below: Those under it, such as units and comments.
        above: Those over it.
    """

    names: list[str]
    below: list[list[str]]
    above: list[list[str]]

    @classmethod
    def of(cls, block: Block) -> "Headings":
        """The names are in the last row that names the time or the channel, or else in the last."""
        width, lines = block.values.shape[1], _heading_lines(block)
        rows = [(_labels(line) + [""] * width)[:width] for line in lines] or [[""] * width]
        ranks = [_rank(row) for row in rows]
        at = max(range(len(rows)), key=lambda index: (ranks[index], index))
        for line, row, rank in list(zip(lines, rows, ranks, strict=False))[at + 1 :]:
            if line.ends_in_numbers and not rank and (row[0] or at + 2 == len(rows)):
                raise InputError(
                    f"line {line.number} begins with {row[0][:40]!r} where a time belongs; "
                    f"correct or remove it"
                )
        return cls(rows[at], rows[at + 1 :], rows[:at])

    def curve_names(self, columns: list[int]) -> tuple[str, ...]:
        """From the nearest row that tells the curves apart and holds no mere units."""
        rows = [[row[n] for n in columns] for row in (self.names, *self.below, *self.above[::-1])]
        telling = (
            r for r in rows if len(set(r)) == len(r) and not all(map(_COUNT_UNIT.fullmatch, r))
        )
        return tuple(name or f"curve {n}" for n, name in enumerate(next(telling, rows[0]), 1))

    def time_unit(self, column: int) -> str | None:
        """The unit of this column of times, or None if it is not plainly stated."""
        cells = (row[column] for row in (self.names, *self.below))
        return next(filter(None, map(_unit_in, cells)), None)


def calibration(lines: list[Line]) -> tuple[float | None, str | None]:
    """The time between channels and its unit, if the lines above the numbers state them."""
    text = "\n".join(" ".join(line.cells) for line in lines)
    for pattern in _CALIBRATIONS:
        if found := re.search(pattern, text, re.I):
            return float(found["step"].replace(",", ".")), found["unit"].lower()
    return None, None


def _heading_lines(block: Block) -> list[Line]:
    width, filled = block.values.shape[1], int((~np.isnan(block.values).all(0)).sum())
    steps = {  # the line under "ns/channel" gives each curve's step
        line.number + 1
        for line in block.before
        if re.fullmatch(rf"\W*{_PER_CHANNEL}\W*", "".join(line.cells), re.I)
    }
    lines: list[Line] = []
    for age, line in enumerate(reversed(block.before[-_MOST_ROWS:])):
        if line.number not in steps and _spans(_labels(line), filled, width):
            lines.insert(0, line)
        elif lines and age > 1:
            break
    return lines


def _rank(row: list[str]) -> int:
    """How surely a row holds the names: one that only has a unit of time may be that of units."""
    by_word = any(re.fullmatch(_TIME_WORD, cell, re.I) for cell in row)
    return 2 if by_word or CHANNEL_NAME.fullmatch(row[0]) else any(map(TIME_NAME.fullmatch, row))


def _labels(line: Line) -> list[str]:
    first, *rest = line.cells
    if not line.is_comment:
        return line.cells
    return [first, *rest] if (first := first.lstrip("#%/ ")) else rest


def _spans(cells: list[str], filled: int, width: int) -> bool:
    """Whether these cells can name the columns, of which the first may have no name."""
    is_title = not any(cells[1:] or cells) and not re.fullmatch(rf"\W*{_UNIT}\W*", "".join(cells))
    return len(cells) >= filled and not any(cells[width:]) and not is_title


def _unit_in(heading: str) -> str | None:
    """The one unit in a heading, which any other factor beside it makes unknown."""
    text = re.sub(r"sec(ond)?s?\b", "s", heading.lower().translate(_SUPERSCRIPTS))
    for word, prefix in _PREFIXES.items():
        text = re.sub(rf"{re.escape(word)}[\s${{}}-]*s", f"{prefix}s", text)
    if power := _POWER.search(text):
        named = (unit for unit, size in SECONDS.items() if size == float(f"1e{power[1]}"))
        text = text.replace(power[0], f" {next(named, '?')} ")
    units = re.findall(_UNIT, text)
    has_factor = re.search(rf"[\d\\]|\b(?!t\b)[a-zµμ]\W+{_UNIT}|&", text)
    return units[0] if len(units) == 1 and not has_factor else None
