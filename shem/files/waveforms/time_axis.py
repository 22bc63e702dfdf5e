"""Which columns of a plain table hold times, judged by their headers and their values."""

import re

import numpy as np

from shem.errors import ShemError
from shem.files.tables.cells import CellGrid
from shem.files.tables.headers import (
    in_seconds,
    is_probe,
    is_time,
    mentions_time,
    names_rows,
    names_time,
    sweep_kind,
    time_power,
)
from shem.files.text import shorten
from shem.files.waveforms.recording import not_a_transient

_REMEDY = "If it holds times, head it `time` or `time (ns)`."


def first_time_column(headers: list[str], units: list[str]) -> int:
    """Return the first column, unless only another is headed as the time."""
    if is_time(headers[0]) or in_seconds(headers[0], units[0]):
        return 0
    named = [index for index, header in enumerate(headers) if re.match(r"(?i)time *($|[(\[/])", header)]
    # Row numbers, as pandas and Xyce write them, may stand before the times.
    if names_rows(headers[0]) and len(headers) > 2:
        named = [1] if is_time(headers[1]) else named
        named = named or [index for index, header in enumerate(headers) if mentions_time(header)]
    if not named and not mentions_time(headers[0]):
        timed = [
            mentions_time(header) and in_seconds(header, unit) for header, unit in zip(headers, units, strict=True)
        ]
        named = [
            index for index, header in enumerate(headers) if header == "t" or (timed[index] and names_time(header))
        ]
    return named[0] if named else 0


def is_another_time_column(grid: CellGrid, column: int, time_column: int, headers: list[str], units: list[str]) -> bool:
    """Whether a later column holds times too, for the columns after it."""
    header, first = headers[column], headers[time_column]
    if not header:
        # ngspice's wrdata repeats the times before each vector.
        return not first and column % 2 == 0 and column < len(headers) - 1 and grid.are_equal(column, time_column)
    values = grid.plain(column)[: grid.length(column)]
    if header == first or not _rises(values):
        return header == first
    stem, first_stem = (
        re.sub(r" *[(\[].*|\d+|(?<=[a-z])[ _][fpnum]?s$", "", text).strip(" _.") for text in (header, first)
    )
    if stem == first_stem or stem.lower() == "time":
        return True
    # CH2 Time may hold times, and so may `rise time`. It must start as the first does, and have values after it.
    is_alike = re.search(r"(?i)(\b|_)time(\b|_)", stem) is not None and values[0] == grid.plain(time_column)[0]
    return is_alike and column < len(headers) - 1


def _rises(values: np.ndarray) -> bool:
    return len(values) > 1 and bool((np.diff(values) >= 0).all()) and values[-1] > values[0]


def check_time_column(grid: CellGrid, time_column: int, headers: list[str], units: list[str]) -> list[str]:
    """Refuse a column that is not the time, and return the doubts about one that may not be."""
    name, header, values = grid.name, headers[time_column], grid.plain(time_column)
    if names_rows(header) and time_column + 2 < len(headers) and sweep_kind(headers[time_column + 1]) == "an AC sweep":
        raise not_a_transient(name, headers[time_column + 1], "an AC sweep")
    has_seconds = any(word.endswith("s") for word in grid.words.get(time_column, {}).values())
    if has_seconds or in_seconds(header, units[time_column]) or mentions_time(header):
        return []
    if sweep_kind(header) == "an AC sweep":
        raise not_a_transient(name, header, "an AC sweep")
    time_power(header, units[time_column], name)  # which refuses any other unit
    if not any(headers):
        return _doubts_without_header(grid, values)
    if (header and names_rows(header)) or (counts_rows(values) and not is_time(header) and not sweep_kind(header)):
        raise ShemError(
            f"{name}: the first column ({shorten(header)}) numbers the rows, and no column is headed as the time. "
            f"Add a column `time`, in seconds. {_REMEDY}"
        )
    if is_time(header) or not header:
        return _doubts_about(grid, values)
    # A simulator, which names its probes as in V(out), always heads its times so.
    if sweep_kind(header) or any(map(is_probe, headers)):
        raise ShemError(
            f"{name}: the first column must be a time, but {shorten(header)} looks like the axis of a DC sweep. "
            f"Export a transient. {_REMEDY}"
        )
    return [f"{name}: the column {shorten(header)} was read as the time in seconds, with no sign that it is. {_REMEDY}"]


def _doubts_without_header(grid: CellGrid, values: np.ndarray) -> list[str]:
    if grid.values.shape[1] % 3 == 0 and grid.are_equal(0, 3) and not grid.are_equal(0, 2):
        raise not_a_transient(grid.name, "a frequency, before each real and imaginary part", "an AC sweep")
    third = grid.plain(2)
    is_paired = grid.values.shape[1] % 2 == 0 and _rises(third) and third[0] == values[0] and not grid.are_equal(0, 2)
    if is_paired and values[-1] / 10 < third[-1] < values[-1] * 10:
        return [f"{grid.name}: column 3 was read as a signal, but it looks like a second column of times. Add headers."]
    return _doubts_about(grid, values)


def _doubts_about(grid: CellGrid, values: np.ndarray) -> list[str]:
    if is_geometric(values):
        sign = "rises by a constant factor, as a frequency does"
    elif counts_rows(values) and (len(values) > 10 or (grid.has_numbers(2) and _rises(grid.plain(1)))):
        sign = "may only number the rows"
    else:
        return []
    return [f"{grid.name}: the first column was read as the time in seconds, but it {sign}. {_REMEDY}"]


def counts_rows(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] % 1 == 0 and bool((np.diff(values) == 1).all())


def is_geometric(values: np.ndarray) -> bool:
    """Return whether values rise as an AC sweep's frequencies do, but for the last, which may be cut short."""
    if len(values) < 4 or not (values >= 1e-3).all():
        return False
    ratios = np.diff(np.log(values))[: max(3, len(values) - 2)]
    return values[-1] >= 10 * values[0] and bool(np.allclose(ratios, ratios[0], rtol=0.02, atol=0))
