"""Find the block of numbers in a text table, whatever its delimiter, and the rows above it."""

import csv
import re
from dataclasses import dataclass

from shem.errors import ShemError
from shem.files.numbers import looks_like_number

# A spreadsheet's error, such as #DIV/0!, is a faulty cell and no comment.
_COMMENT = re.compile(r"(?!#[A-Z/0]+[!?]|#N/A)[#*%]|//")
_SPOILT = re.compile(r"(?i)|[-+]?(nan|inf(inity)?|∞)|n/?a|null|none|\w+(/0)?[!?]|[-+.]?\d.*")


@dataclass(frozen=True)
class Table:
    above: list[list[str]]  # titles, instrument settings, headers and units
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file
    delimiter: str


def find_table(text: str, name: str) -> Table:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"-=')]
    sample = [line for _, line in lines[-100:]]
    delimiter = max(";\t,| ", key=lambda mark: _fit(sample, mark))
    # Older Tektronix and Siglent scopes put their settings in three columns to the left of the data.
    beside = bool(lines) and re.match(r'"?Record Length[^,]*,[^,]*,[^,]*,[^,]+,[^,]', lines[0][1]) is not None
    delimiter = "," if beside else delimiter
    skip = 3 if beside else min((_indent(line, delimiter) for line in sample[-2:]), default=0)
    split = [(number, line, _split(line.lstrip("#*%/"), delimiter)[skip:]) for number, line in lines]
    is_data = _all_numbers if delimiter == " " else _some_numbers
    data = [i for i, (_, line, row) in enumerate(split) if not _COMMENT.match(line) and is_data(row)]
    if not data:
        raise ShemError(
            f"{name} holds no table of numbers. It needs a column of times and at least one of values, "
            "separated by commas, semicolons, tabs or spaces."
        )
    start, stop = data[0], data[-1] + 1
    # A faulty first or last row is still a row: it must be reported, not taken for a title or a footer.
    while start and _is_faulty(split[start - 1][2], len(split[start][2])):
        start -= 1
    while stop < len(split) and any(_SPOILT.fullmatch(cell) for cell in split[stop][2][:1] if cell):
        stop += 1
    body = [(number, row) for number, line, row in split[start:stop] if row and not _COMMENT.match(line)]
    # Keysight scopes start with times that have no values.
    above = [row for _, _, row in split[:start] if len(row) > 1 or (row and not looks_like_number(row[0]))]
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


def _fit(lines: list[str], delimiter: str) -> tuple[int, int]:
    rows = [_split(line, delimiter)[_indent(line, delimiter) :] for line in lines]
    return sum(map(_all_numbers, rows)), sum(map(_some_numbers, rows))


def _some_numbers(row: list[str]) -> bool:
    return len(row) > 1 and looks_like_number(row[0]) and any(map(looks_like_number, row[1:]))


def _all_numbers(row: list[str]) -> bool:
    return len(row) > 1 and looks_like_number(row[0]) and all(looks_like_number(cell) for cell in row[1:] if cell)


def _is_faulty(row: list[str], width: int) -> bool:
    if len(row) != width:
        return False
    return looks_like_number(row[0]) or bool(_SPOILT.fullmatch(row[0]) and all(map(looks_like_number, row[1:])))
