"""CSV in which text stays text."""

import csv
import io
import math
from collections.abc import Iterable


def _cell(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return ""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def printable(text: object) -> str:
    """Return the text with control characters spelt out, so that they reach no terminal and break no line."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def to_csv(rows: Iterable[Iterable[object]]) -> str:
    """Return the rows as CSV. Text with a semicolon is quoted too, since some spreadsheets split there."""
    buffer = io.StringIO()
    for row in rows:
        cells = [_cell(value) for value in row]
        quoting = csv.QUOTE_NONNUMERIC if any(";" in str(cell) for cell in cells) else csv.QUOTE_MINIMAL
        csv.writer(buffer, lineterminator="\n", quoting=quoting).writerow(cells)  # type: ignore[arg-type]
    return buffer.getvalue()
