"""Find a waveform's block of numbers in a text table, whatever its delimiter, and the rows above it."""

import re
from dataclasses import dataclass

from shem.errors import ShemError
from shem.files.grid import DELIMITERS, Grid, Scan, last_lines, split_cells
from shem.files.numbers import is_spoilt, looks_like_number


@dataclass(frozen=True)
class Table:
    above: list[list[str]]  # titles, instrument settings, headers and units
    grid: Grid
    delimiter: str


def find_table(text: str, name: str) -> Table:
    sample = last_lines(text)
    delimiter = max(DELIMITERS, key=lambda mark: _fit(sample, mark))
    # Older Tektronix and Siglent scopes put their settings in three columns to the left of the data.
    beside = re.match(r'\s*"?Record Length[^,\n]*,[^,\n]*,[^,\n]*,[^,\n]+,[^,\n]', text) is not None
    delimiter = "," if beside else delimiter
    skip = 3 if beside else min((_indent(line, delimiter) for line in sample[-2:]), default=0)
    scan = Scan(text, name, delimiter, skip)
    rows = scan.rows
    is_data = _all_numbers if delimiter == " " else _some_numbers
    data = [index for index, row in enumerate(rows) if not row.is_comment and is_data(row.cells)]
    if not data:
        raise ShemError(
            f"{name} holds no table of numbers. It needs a column of times and at least one of values, "
            "separated by commas, semicolons, tabs or spaces."
        )
    start, stop = data[0], data[-1] + 1
    # A faulty first or last row is still a row: it must be reported, not taken for a title or a footer.
    while start and _is_faulty(rows[start - 1].cells, len(rows[start].cells)):
        start -= 1
    while stop < len(rows) and any(is_spoilt(cell) for cell in rows[stop].cells[:1] if cell):
        stop += 1
    # Keysight scopes start with times that have no values.
    above = [row.cells for row in rows[:start] if len(row.cells) > 1 or not all(map(looks_like_number, row.cells))]
    return Table(above, scan.grid(rows[start].line, rows[stop - 1].line), delimiter)


def _indent(line: str, delimiter: str) -> int:
    """How many empty columns a line starts with."""
    return 0 if delimiter == " " else len(line) - len(line.lstrip(delimiter))


def _fit(lines: list[str], delimiter: str) -> tuple[int, int]:
    rows = [split_cells(line, delimiter)[_indent(line, delimiter) :] for line in lines]
    return sum(map(_all_numbers, rows)), sum(map(_some_numbers, rows))


def _some_numbers(row: list[str]) -> bool:
    return len(row) > 1 and looks_like_number(row[0]) and any(map(looks_like_number, row[1:]))


def _all_numbers(row: list[str]) -> bool:
    return len(row) > 1 and looks_like_number(row[0]) and all(looks_like_number(cell) for cell in row[1:] if cell)


def _is_faulty(row: list[str], width: int) -> bool:
    if len(row) != width:
        return False
    return looks_like_number(row[0]) or (is_spoilt(row[0]) and all(map(looks_like_number, row[1:])))
