"""What the reader of each format gives: signals in SI units, grouped by the times that they share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from shem.errors import ShemError
from shem.files.numbers import is_plain
from shem.files.tables.cells import CellGrid
from shem.files.tables.headers import name_and_unit
from shem.files.tables.scan import STRETCH
from shem.files.text import shorten


@dataclass
class Signal:
    label: str  # as the file has it, without the unit; it may be empty
    values: np.ndarray
    remark: str = ""  # on its unit
    alias: str = ""  # another label by which circuit files may know it


@dataclass
class Recording:
    times: np.ndarray  # seconds, as yet unchecked
    signals: list[Signal]
    location: Callable[[int], str]  # of a row, for messages
    doubts: list[str] = field(default_factory=list)


def signals_in(grid: CellGrid, columns: Mapping[int, tuple[str, str]], rows: int | None = None) -> list[Signal]:
    """Return the signals of these columns, each with its header and unit. Notes and empty columns are left out."""
    signals = []
    for column, (header, unit) in columns.items():
        if grid.has_numbers(column):
            label, power, remark = name_and_unit(header, unit, grid.name)
            signals.append(Signal(label, grid.numbers(column, power, rows), remark))
    return signals


def recording_in(grid: CellGrid, time_column: int, power: int, columns: Mapping[int, tuple[str, str]]) -> Recording:
    """Return one of several recordings that stand side by side, and so may end before the table does."""
    rows = max(1, *map(grid.length, (time_column, *columns)))
    return Recording(grid.numbers(time_column, power, rows), signals_in(grid, columns, rows), grid.location)


def not_a_transient(name: str, axis: str, kind: str = "") -> ShemError:
    return ShemError(
        f"{name}: its axis is {shorten(axis)}, so it is {kind or 'a sweep'} and not a transient. "
        "Export a transient analysis, with the time in the first column."
    )


def plain_numbers(text: str, name: str, first_line: int) -> np.ndarray:
    """All the numbers in a simulator's own output, which only white space separates."""
    parts, start = [np.zeros(0)], 0
    while start < len(text):
        stop = text.find("\n", start + STRETCH) + 1 or len(text)
        piece = text[start:stop]
        try:
            parts.append(np.array(piece.split(), float))
        except ValueError:
            parts.append(np.array([np.nan]))
        if not np.isfinite(parts[-1]).all() or "_" in piece or not piece.isascii():
            for line, words in enumerate(piece.split("\n"), first_line + text.count("\n", 0, start)):
                for word in words.split():
                    if not is_plain(word) or abs(float(word)) == np.inf:
                        raise ShemError(f"{name}, line {line}: {shorten(word)} is no finite number. Simulate it again.")
        start = stop
    return np.concatenate(parts)
