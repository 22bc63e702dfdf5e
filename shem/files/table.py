"""Find the block of numbers in a text table, whatever its delimiter, and the rows above it."""

import csv
import re
from dataclasses import dataclass

from shem.errors import ShemError
from shem.files.numbers import looks_like_number

_COMMENT = ("#", "*", "%", "//", ";;")


@dataclass(frozen=True)
class Table:
    above: list[list[str]]  # titles, instrument settings, headers and units
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file
    delimiter: str


def find_table(text: str, name: str) -> Table:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"-=')]
    sample = [line for _, line in lines[-100:]]
    delimiter = max(
        ";\t,| ", key=lambda mark: sum(_is_data(_split(line, mark)[_indent(line, mark) :]) for line in sample)
    )
    # Older Tektronix and Siglent scopes put their settings in three columns to the left of the data.
    beside = bool(lines) and re.match(r'"?Record Length[^,]*,[^,]*,[^,]*,[^,]+,[^,]', lines[0][1]) is not None
    delimiter = "," if beside else delimiter
    skip = 3 if beside else min((_indent(line, delimiter) for line in sample[-2:]), default=0)
    split = [(number, line, _split(line.lstrip("#*%/"), delimiter)[skip:]) for number, line in lines]
    data = [i for i, (_, line, row) in enumerate(split) if not line.startswith(_COMMENT) and _is_data(row)]
    if not data:
        raise ShemError(
            f"{name} holds no table of numbers. It needs a column of times and at least one of values, "
            "separated by commas, semicolons, tabs or spaces."
        )
    start, stop = data[0], data[-1] + 1
    # A faulty first or last row is still a row: it must be reported, not taken for a title or a footer.
    width = len(split[start][2])
    while start and (row := split[start - 1][2]) and looks_like_number(row[0]) and len(row) == width:
        start -= 1
    while stop < len(split) and any(re.match(r"[-+.]?\d", cell) for cell in split[stop][2][:1]):
        stop += 1
    body = [(number, row) for number, line, row in split[start:stop] if row and not line.startswith(_COMMENT)]
    above = [row for _, _, row in split[:start] if row]
    return Table(above, [row for _, row in body], [number for number, _ in body], delimiter)


def _indent(line: str, delimiter: str) -> int:
    """How many empty columns a line starts with."""
    return 0 if delimiter == " " else len(line) - len(line.lstrip(delimiter))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets stays with its name.
        cells = re.findall(r'"[^"]*"|\S+(?: [(\[][^\s()\[\]]*[)\]])?', line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(row: list[str]) -> bool:
    return len(row) > 1 and looks_like_number(row[0]) and all(looks_like_number(cell) for cell in row[1:] if cell)
