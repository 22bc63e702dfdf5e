"""What ngspice's `print` and `.print` write: tables in pages, a few vectors in each, perhaps amid the rest of a log."""

import re
from dataclasses import dataclass, field

import numpy as np

from shem.errors import ShemError
from shem.files.tables.headers import sweep_kind
from shem.files.waveforms.recording import Recording, Signal, not_a_transient, plain_numbers

_HEADING = re.compile(r"Index(?<![^\n]Index)[ \t]+(\S.*)\n\s*-{20,}[ \t]*\n\s*(?=\d)")
_END_OF_PAGE = re.compile(r"\n(?![ \t\n]*\d+[ \t]+[-+\dnNiI])")


@dataclass
class _Table:
    headers: list[str]
    pages: list[tuple[int, str]] = field(default_factory=list)  # each with its first line's number


def read(text: str, name: str) -> list[Recording] | None:
    tables: list[_Table] = []
    line, counted = 1, 0
    for heading in _HEADING.finditer(text):
        line, counted = line + text.count("\n", counted, heading.end()), heading.end()
        end = _END_OF_PAGE.search(text, counted)
        page = text[counted : end.start() if end else None]
        if not tables or tables[-1].headers != heading[1].split() or page.split(maxsplit=1)[0] == "0":
            tables.append(_Table(heading[1].split()))
        tables[-1].pages.append((line, page))
    transients = [table for table in tables if table.headers[0].lower() == "time"]
    if tables and not transients:
        raise not_a_transient(name, tables[0].headers[0], sweep_kind(tables[0].headers[0]))
    return [_recording(table, name) for table in transients] or None


def _recording(table: _Table, name: str) -> Recording:
    pages, width, count = [], len(table.headers) + 1, None
    for line, page in table.pages:
        numbers = plain_numbers(page, name, line)
        counts = numbers[::width]
        if len(numbers) % width or (np.diff(counts) != 1).any() or count not in (None, counts[0]):
            raise ShemError(f"{name}: rows or values are missing in the page from line {line}. Print it again.")
        pages.append(numbers.reshape(-1, width))
        count = counts[-1] + 1
    counts, times, *columns = np.concatenate(pages).T
    # `print all` has the time among its vectors.
    named = zip(table.headers[1:], columns, strict=True)
    signals = [Signal(label, values) for label, values in named if label.lower() != "time"]
    return Recording(times, signals, lambda row: f"{name}, index {counts[row]:.0f}")
