"""A plain table, as a spreadsheet, pandas, R or NumPy saves it: perhaps a header, and then rows of one length."""

import re
from dataclasses import dataclass

import numpy as np

from shem.errors import ShemError
from shem.files.limits import MAX_TABLE_BYTES
from shem.files.numbers import is_missing, is_plain, looks_like_number
from shem.files.tables.cells import CellGrid
from shem.files.tables.headers import is_unit
from shem.files.tables.scan import COMMENT, DELIMITERS, Row, Scan, last_lines, split_cells
from shem.files.text import decode

_ROW_NUMBERS = re.compile(r"(?i)|#|unnamed: 0|id|index|idx|no\.?|row|row[ _.]?(id|names?|number)")
# A sign that has a cell to itself is a label or a header.
_COMMENT = re.compile(rf"(?![#*%][,;|])(?:{COMMENT.pattern})")


@dataclass(frozen=True)
class PlainTable:
    """A table's cells with its headers."""

    grid: CellGrid
    headers: dict[int, str]  # the grid's columns that hold data; each is "" where the file has no header
    left_out: str  # words for a description, if a column of row numbers or names was left out

    def numbers(self, columns: list[int]) -> np.ndarray:
        """Return these columns as [rows, columns]. Every cell must be a number."""
        values = self.grid.values[:, columns]
        for index in np.flatnonzero(np.isnan(values).any(axis=0)).tolist():
            values[:, index] = self.grid.numbers(columns[index])
        return values


def parse_plain_table(
    data: bytes, name: str, *, header: str | None = None, numbered_header: bool = False
) -> PlainTable:
    """Read a table. `header` is a word that marks its header; with `numbered_header`, so does pandas's 0, 1, 2, …."""
    text = decode(data, name, MAX_TABLE_BYTES)
    delimiter = _delimiter([line for line in last_lines(text) if not _COMMENT.match(line)])
    scan = Scan(text, name, delimiter, comment=_COMMENT)
    rows = [row for row in scan.rows if row.cells and not row.is_comment]
    start = next((index for index, row in enumerate(rows) if _is_data(row, rows[index + 1 : index + 4])), None)
    if start is None:
        raise ShemError(f"{name} holds no table of numbers. Separate its columns by commas, semicolons or tabs.")
    if start + 1 < len(rows) and (header in rows[start].cells or _counts_columns(rows[start].cells, numbered_header)):
        start += 1
    grid = scan.grid(rows[start].line, rows[-1].line)
    width = int(np.bincount(grid.widths).argmax())
    above = [row.cells for row in scan.rows if row.line < rows[start].line]
    headers = _headers(above, grid, width, header)
    if (wrong := grid.widths != max(width, len(headers))).any():
        raise grid.wrong_width(int(wrong.argmax()), max(width, len(headers)), delimiter)
    columns = dict(enumerate(headers + [""] * (width - len(headers))))
    # A table that does not start in the sheet's first column has a margin.
    while len(columns) > 1 and not grid.length(min(columns)) and not columns[min(columns)]:
        del columns[min(columns)]
    first = min(columns)
    if headers and len(columns) > 1 and columns[first] != header and _names_rows(grid, first, columns[first]):
        return PlainTable(grid, dict(list(columns.items())[1:]), f"; left out column {first + 1}, which names the rows")
    return PlainTable(grid, columns, "")


def _delimiter(lines: list[str]) -> str:
    numbers = [line.strip() for line in lines if looks_like_number(line.strip())]
    # 1,5 is one number if 0,05 is near it, or if 2 is and they have a header of one word.
    has_header = len(numbers) == len(lines) - 1 and "," not in lines[0]
    if len(numbers) >= max(2, len(lines) - 1) and any(
        ("," not in line and has_header) or re.search(r",0\d", line) for line in numbers
    ):
        return ";"
    return max(DELIMITERS, key=lambda mark: _share_of_numbers(lines, mark))


def _share_of_numbers(lines: list[str], delimiter: str) -> float:
    rows = [[cell for cell in split_cells(line, delimiter)[:64] if cell] for line in lines]
    # A lone 1,5 is two cells, unless a delimiter follows it.
    shares = [
        sum(map(looks_like_number, row)) / len(row)
        for row, line in zip(rows, lines, strict=True)
        if len(row) > 1 or (row and delimiter in line.strip(" "))
    ]
    return sum(shares) / max(1, len(lines))


def _is_data(row: Row, below: list[Row]) -> bool:
    """Return False for a title or a header. A first row with a gap or a slip in it is data, so that it is reported."""
    if not any(map(looks_like_number, row.cells)):
        return all(map(is_missing, row.cells)) and len(row.cells) == len((below or [row])[0].cells)
    for index, cell in enumerate(row.cells):
        is_word = re.fullmatch(r"[^\W\d].*", cell) and cell not in "OolI" and not is_missing(cell)
        under = [other.cells[index] for other in below if len(other.cells) == len(row.cells)]
        if is_word and under and all(map(looks_like_number, under)) and _is_heading(row.cells):
            return False
    return True


def _is_heading(cells: list[str]) -> bool:
    """Return whether a row can be a header, whose numbers, such as pixels or wavelengths, rise."""
    numbers = [float(cell) for cell in cells if is_plain(cell)]
    return len(numbers) < len(cells) / 2 or bool((np.diff(numbers) > 0).all())


def _counts_columns(cells: list[str], without_corner: bool) -> bool:
    counts = [cell for cell in cells if is_plain(cell)]
    if counts not in ([str(count) for count in range(first, first + len(counts))] for first in (0, 1)):
        return False
    return (not cells[0] and counts[:1] == ["0"]) or (without_corner and len(counts) > 2 and counts[0] == "0")


def _headers(above: list[list[str]], grid: CellGrid, width: int, known: str | None) -> list[str]:
    """Return the last row above the data that is as wide, unless it holds units. R gives its row names no header."""
    if wide := [cells for cells in reversed(above) if len(cells) == width]:
        return max(wide, key=lambda cells: (known in cells, sum(map(is_unit, cells)) < width / 2))
    if above and len(above[-1]) == width - 1 > 1 and _names_rows(grid, 0, ""):
        return ["", *above[-1]]
    return above[-1] if above and len(above[-1]) == grid.widths.max() else []


def _names_rows(grid: CellGrid, column: int, header: str) -> bool:
    """Whether a column is headed as an index, and has a different whole number or word in each row."""
    if not _ROW_NUMBERS.fullmatch(header):
        return False
    values, words = grid.values[:, column], grid.words.get(column, {})
    numbers = values[~np.isnan(values)]
    distinct = len(np.unique(numbers)) + len(set(words.values()))
    return distinct == len(values) and bool((numbers == np.round(numbers)).all())
