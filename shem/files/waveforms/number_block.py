"""Find a waveform's block of numbers in a text table, whatever its delimiter, and the rows above it."""

import itertools
import re
from dataclasses import dataclass

from shem.errors import ShemError
from shem.files.numbers import is_spoilt, looks_like_number
from shem.files.tables.cells import CellGrid
from shem.files.tables.headers import sweep_kind
from shem.files.tables.scan import DELIMITERS, Scan, last_lines, split_cells
from shem.files.waveforms.recording import not_a_transient


@dataclass(frozen=True)
class NumberBlock:
    """A table's block of numbers, with the rows above it."""

    above: list[list[str]]  # titles, instrument settings, headers and units
    grid: CellGrid
    delimiter: str
    length: int  # of the first column. Traces beside it may be longer


def find_number_block(text: str, name: str) -> NumberBlock:
    sample = last_lines(text)
    delimiter = max(DELIMITERS, key=lambda mark: _fit(sample, mark))
    # Older Tektronix and Siglent scopes put their settings in three columns to the left of the data.
    beside = re.match(r'\s*"?Record Length[^,\n]*,[^,\n]*,[^,\n]*,[^,\n]+,[^,\n]', text) is not None
    delimiter = "," if beside else delimiter
    skip = 3 if beside else _margin(text, sample, delimiter)
    scan = Scan(text, name, delimiter, skip)
    rows = scan.rows
    is_data = _all_numbers if delimiter == " " else _some_numbers
    data = [index for index, row in enumerate(rows) if not row.is_comment and is_data(row.cells)]
    if not data:
        # LTspice writes complex values in brackets, which are no numbers.
        for row in rows[:1]:
            axis = "".join(re.findall(r"^\w+\.?", "".join(row.cells[:1])))
            if sweep_kind(axis) == "an AC sweep":
                raise not_a_transient(name, axis, "an AC sweep")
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
    last_line = rows[stop - 1].line
    while stop < len(rows) and rows[stop].cells[:2] == ["", ""] and _all_numbers(_filled(rows[stop].cells)):
        stop += 1
    grid = scan.grid(rows[start].line, rows[stop - 1].line)
    return NumberBlock(above, grid, delimiter, int((grid.lines <= last_line).sum()))


def check_widths(table: NumberBlock, width: int) -> None:
    """Refuse a row with the wrong number of cells. Only a delimiter other than the space can leave cells empty."""
    grid, widths = table.grid, table.grid.widths[: table.length]
    for row, word in grid.words.get(0, {}).items():
        if word.startswith("Step"):
            raise ShemError(f"{grid.location(row)}: a second step of a sweep starts here. Export one step only.")
    if (wrong := widths != width if table.delimiter == " " else widths > width).any():
        raise grid.wrong_width(int(wrong.argmax()), width, table.delimiter)


def _margin(text: str, last: list[str], delimiter: str) -> int:
    """The empty columns to the left of the table. The first rows count too, since a trace may end early."""
    first = [line for line in text[:8192].split("\n")[:-1] if _all_numbers(_filled(split_cells(line, delimiter)))]
    return min((_indent(line, delimiter) for line in first + last[-2:]), default=0)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _indent(line: str, delimiter: str) -> int:
    """How many empty columns a line starts with."""
    return 0 if delimiter == " " else len(line) - len(line.lstrip(delimiter))


def _fit(lines: list[str], delimiter: str) -> tuple[int, int]:
    rows = [_from_first(split_cells(line, delimiter)) for line in lines]
    return sum(map(_all_numbers, rows)), sum(map(_some_numbers, rows))


def _from_first(cells: list[str]) -> list[str]:
    return list(itertools.dropwhile(lambda cell: not cell, cells))


def _some_numbers(row: list[str]) -> bool:
    return len(row) > 1 and looks_like_number(row[0]) and any(map(looks_like_number, row[1:]))


def _all_numbers(row: list[str]) -> bool:
    return len(row) > 1 and looks_like_number(row[0]) and all(looks_like_number(cell) for cell in row[1:] if cell)


def _is_faulty(row: list[str], width: int) -> bool:
    if len(row) != width:
        return False
    return looks_like_number(row[0]) or (is_spoilt(row[0]) and all(map(looks_like_number, row[1:])))
