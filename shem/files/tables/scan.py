"""Cut a text table into cells. Regular stretches are read in bulk and the rest cell by cell, to the same result."""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from shem.errors import ShemError
from shem.files.limits import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, MAX_TEXT_BYTES
from shem.files.numbers import is_plain, looks_like_number, may_be_thousands
from shem.files.tables.cells import CellGrid
from shem.files.text import check_count, shorten

DELIMITERS = ";\t,| "
# A spreadsheet's error, such as #DIV/0!, is a faulty cell and no comment.
COMMENT = re.compile(r"(?!#[A-Z/0]+[!?]|#N/A)[#*%]|//")
STRETCH = 2**17  # characters that are read in bulk at once, or else cell by cell
_CLEAR_COMMA = re.compile(r",(?:(?![0-9]{3}(?![0-9eE]))|(?<=[^0-9]0,))[0-9]")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    is_comment: bool = False


@dataclass
class _Stretch:
    """Consecutive rows that have their numbers in the same columns."""

    span: slice  # of the text
    first_line: int
    lines: np.ndarray  # of the rows between the first and the last, as are the values and the words
    values: np.ndarray
    words: dict[int, list[str]]
    has_commas: bool
    has_points: bool


@dataclass
class Scan:
    """A text cut into cells. `rows` leaves out the inside of each regular stretch, so that it is quick to search."""

    text: str
    name: str
    delimiter: str
    skip: int = 0  # columns to the left of the table
    first_line: int = 1
    comment: re.Pattern[str] = COMMENT
    rows: list[Row] = field(default_factory=list)
    _stretches: list[_Stretch] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_count(self.text.count("\n"), MAX_ROWS, "lines", self.name)
        irregular = cells = 0
        for line, span in _spans(self.text, self.first_line):
            lines = self.text[span].split("\n")
            filled = np.arange(len(lines)) if all(lines) else np.flatnonzero(list(map(len, lines)))
            may_be_regular = len(filled) > 3 and span.start  # the first span has the header
            if may_be_regular and (stretch := self._in_bulk(list(filter(None, lines)), line + filled, span)):
                self._stretches.append(stretch)
                for edge in filled[[0, -1]].tolist():
                    self.rows += self._split([lines[edge]], line + edge)
                cells += stretch.values.size
                check_count(cells, MAX_CELLS, "cells", self.name)
            else:
                irregular += span.stop - span.start
                check_count(irregular, MAX_TEXT_BYTES, "characters outside regular rows of numbers", self.name)
                self.rows += self._split(lines, line)

    def grid(self, first_line: int, last_line: int) -> CellGrid:
        """Return the rows from one line to another, without comments."""
        rows = [row for row in self.rows if first_line <= row.line <= last_line and row.cells and not row.is_comment]
        stretches = [stretch for stretch in self._stretches if first_line <= stretch.lines[0] <= last_line]
        words = {word for stretch in stretches for column in stretch.words.values() for word in column if "," in word}
        words |= {cell for row in rows for cell in row.cells if "," in cell}
        # One clear decimal comma, as in 0,25, settles what 1,250 means in the rest of the file.
        commas = any(stretch.has_commas for stretch in stretches)
        commas = commas or any(looks_like_number(word) and not may_be_thousands(word) for word in words)
        if commas:
            for stretch in stretches:
                if stretch.has_points:
                    rows += self._split(self.text[stretch.span].lstrip("\n").split("\n"), stretch.first_line)[1:-1]
            stretches = [stretch for stretch in stretches if not stretch.has_points]
            self._check_one_mark(sorted(rows, key=lambda row: row.line))
        return _assemble(self.name, rows, stretches, commas)

    def _check_one_mark(self, rows: list[Row]) -> None:
        for row in rows:
            for cell in row.cells:
                if "." in cell and may_be_thousands(cell.replace(".", ",")):
                    raise ShemError(
                        f"{self.name}, line {row.line}: {shorten(cell)} is ambiguous, as the file has both commas and "
                        "points in its numbers. Save it with one decimal mark and no thousands separator."
                    )

    def _split(self, lines: list[str], first: int) -> list[Row]:
        rows = []
        for number, line in enumerate(lines, first):
            if is_filled(line):
                if len(line) > MAX_COLUMNS:
                    cells = line.split(None if self.delimiter == " " else self.delimiter, MAX_COLUMNS)
                    check_count(len(cells), MAX_COLUMNS, "columns", self.name)
                is_comment = self.comment.match(line) is not None
                cells = split_cells(line.lstrip("#*%/") if is_comment else line, self.delimiter)
                rows.append(Row(number, cells[self.skip :], is_comment))
        return rows

    def _in_bulk(self, lines: list[str], numbers: np.ndarray, span: slice) -> _Stretch | None:
        """Read the lines between the first and the last at once, if all the lines are alike."""
        text = self.text[span]
        has_commas = self.delimiter != "," and "," in text
        if has_commas:
            if "." in text or not _CLEAR_COMMA.search(text):
                return None
            lines = list(filter(None, text.replace(",", ".").split("\n")))
        if lines[0].endswith(self.delimiter):
            lines = [line.rstrip(self.delimiter) for line in lines]
        model = split_cells(lines[0], self.delimiter)
        width = len(model) if self.delimiter == " " or '"' in lines[0] else lines[0].count(self.delimiter) + 1
        numeric = {index for index, cell in enumerate(model) if index >= self.skip and is_plain(cell)}
        words: dict[int, list[str]] = {index: [] for index in range(width) if index not in numeric}
        if not numeric or not all(lines) or (self.delimiter == " " and words and re.search(r" [(\[]", text)):
            return None
        try:
            values = np.loadtxt(
                lines,
                delimiter=None if self.delimiter == " " else self.delimiter,
                converters={index: _collector(cells) for index, cells in words.items()},
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        if values.shape != (len(lines), width) or not np.isfinite(values).all():
            return None
        found = {word for cells in words.values() for word in set(cells)}
        if any(
            self.comment.match(f"{word}{self.delimiter}")
            or word.startswith(('"', ' "'))
            or (has_commas and "." in word)
            for word in found
        ):
            return None
        values[:, list(words)] = np.nan
        inside = {index - self.skip: cells[1:-1] for index, cells in words.items() if index >= self.skip and any(cells)}
        return _Stretch(
            span, int(numbers[0]), numbers[1:-1], values[1:-1, self.skip :], inside, has_commas, "." in text
        )


def is_filled(line: str) -> bool:
    """Return whether a line holds anything: it is neither an empty row nor a ruled line."""
    return bool(line.strip(' \t,;|"-='))


def last_lines(text: str) -> list[str]:
    """Return up to 100 filled lines from the end, from which to judge the delimiter."""
    end = len(text.rstrip(' \t,;|"\n'))
    start = text.rfind("\n", 0, max(0, end - 2**15)) + 1
    return [line[: 2**15] for line in filter(is_filled, text[start : end + 100].split("\n"))][-100:]


def split_cells(line: str, delimiter: str) -> list[str]:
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


def _collector(cells: list[str]) -> Callable[[str], float]:
    def collect(cell: str) -> float:
        cells.append(cell.strip(" \t\"'"))
        return 0.0

    return collect


def _spans(text: str, line: int) -> Iterator[tuple[int, slice]]:
    """Yield pieces of whole lines, each with its first line's number. The last line, often a footer, stands alone."""
    start = 0
    last = text.rfind("\n", 0, len(text) - 1)
    while start < len(text):
        stop = text.find("\n", start + STRETCH)
        stop = len(text) if stop < 0 else stop
        stop = min(stop, last) if start <= last else stop
        yield line, slice(start, stop)
        line += text.count("\n", start, stop) + 1
        start = stop + 1


def _assemble(name: str, rows: list[Row], stretches: list[_Stretch], commas: bool) -> CellGrid:
    lines = np.sort(np.concatenate([np.array([row.line for row in rows], int), *(part.lines for part in stretches)]))
    width = max([len(row.cells) for row in rows] + [part.values.shape[1] for part in stretches] + [1])
    check_count(width, MAX_COLUMNS, "columns", name)
    check_count(len(lines) * width, MAX_CELLS, "cells", name)
    values = np.full((len(lines), width), np.nan)
    words: dict[int, dict[int, str]] = defaultdict(dict)

    def put(index: int, column: int, cell: str) -> None:
        if commas and "," in cell and looks_like_number(cell):
            cell = cell.replace(",", ".")
        if is_plain(cell) and math.isfinite(number := float(cell)):
            values[index, column] = number
        elif cell:
            words[column][index] = cell

    for index, row in zip(np.searchsorted(lines, [row.line for row in rows]).tolist(), rows, strict=True):
        for column, cell in enumerate(row.cells):
            put(index, column, cell)
    for part in stretches:
        start = int(np.searchsorted(lines, part.lines[0]))
        values[start : start + len(part.lines), : part.values.shape[1]] = part.values
        for column, cells in part.words.items():
            for index, cell in enumerate(cells, start):
                put(index, column, cell)
    filled = ~np.isnan(values)
    for column, by_row in words.items():
        filled[list(by_row), column] = True
    widths = width - filled[:, ::-1].argmax(axis=1)
    return CellGrid(name, values[:, : widths.max(initial=1)], dict(words), lines, widths)
