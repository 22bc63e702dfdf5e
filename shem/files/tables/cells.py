"""A text table's cells, as numbers and words."""

import re
from dataclasses import dataclass

import numpy as np

from shem.errors import ShemError
from shem.files.numbers import parse_number, shift_point


@dataclass(frozen=True)
class CellGrid:
    """Rows of cells. A cell is a plain number in `values`, or else it is NaN there and, unless empty, in `words`."""

    name: str
    values: np.ndarray  # [rows, columns]
    words: dict[int, dict[int, str]]  # by column, then by row
    lines: np.ndarray  # each row's line in the file
    widths: np.ndarray  # each row's cells, up to the last that is not empty

    def plain(self, column: int) -> np.ndarray:
        """Return a column of `values`, which is all NaN if it lies beyond the last."""
        return self.values[:, column] if column < self.values.shape[1] else np.full(len(self.lines), np.nan)

    def numbers(self, column: int, power: int = 0, rows: int | None = None) -> np.ndarray:
        """Return a column, or its first `rows`, times ten to the `power`. Every cell must be a number."""
        values = self.plain(column)[:rows].copy()
        words = self.words.get(column, {})
        for row in np.flatnonzero(np.isnan(values)).tolist():
            cell = words.get(row)
            values[row] = parse_number(cell, self.location(row, column))
            if power and cell and cell[-1].isalpha():
                raise ShemError(f"{self.location(row, column)}: both {cell} and its header give a unit. Remove one.")
        values = shift_point(values, power)
        for row in np.flatnonzero(np.isinf(values)).tolist():
            parse_number(values[row], self.location(row, column))  # which refuses it
        return values

    def has_numbers(self, column: int) -> bool:
        """Return whether a column holds numbers. Misspelt ones count, so that they are reported; notes do not."""
        if not np.isnan(self.plain(column)).all():
            return True
        return any(re.match(r"[-+−–(]?[.,]?\d", word) for word in set(self.words.get(column, {}).values()))

    def length(self, column: int) -> int:
        """Return the number of rows down to the column's last cell that is not empty."""
        numbers = np.flatnonzero(~np.isnan(self.plain(column)))
        return max([-1, *numbers[-1:].tolist(), *self.words.get(column, {})]) + 1

    def are_equal(self, first: int, second: int) -> bool:
        if max(first, second) >= self.values.shape[1] or self.words.get(first) != self.words.get(second):
            return False
        return np.array_equal(self.values[:, first], self.values[:, second], equal_nan=True)

    def wrong_width(self, row: int, width: int, delimiter: str) -> ShemError:
        """Return the error for a row that has not `width` cells, perhaps since its decimal commas were split."""
        commas = delimiter == "," and self.widths[row] > width
        remedy = "With decimal commas, separate the columns by semicolons." if commas else "Mend or remove the row."
        return ShemError(f"{self.location(row)}: the row has {self.widths[row]} values for {width} columns. {remedy}")

    def location(self, row: int, column: int | None = None) -> str:
        """Return the file, line and column of a cell, for a message."""
        return f"{self.name}, line {self.lines[row]}" + ("" if column is None else f", column {column + 1}")
