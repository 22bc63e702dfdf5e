"""A measured or simulated waveform, from a spreadsheet, SPICE or an oscilloscope."""

import re
from dataclasses import dataclass

import numpy as np

from shem.errors import ShemError
from shem.files.headers import is_time, is_unit, name_and_power, names_time, time_power
from shem.files.limits import MAX_TABLE_BYTES
from shem.files.numbers import even_times, looks_like_number, parse_number
from shem.files.table import Table, find_table
from shem.files.text import decode, listed, shorten


@dataclass(frozen=True)
class Waveform:
    times: np.ndarray  # seconds, strictly increasing, from 0 on
    columns: dict[str, np.ndarray]  # SI units
    description: str


def parse_waveform(data: bytes, name: str) -> Waveform:
    table = find_table(decode(data, name, MAX_TABLE_BYTES), name)
    headers, units, clock = _heading(table, name)
    _check_widths(table, len(headers))
    grid = table.grid
    # Row numbers, as pandas and ngspice's print write them, may stand before the times.
    counted = len(headers) > 2 and headers[0].lower() in ("", "index", "sample", "no", "no.") and is_time(headers[1])
    named = [index for index, header in enumerate(headers) if re.match(r"(?i)time *($|[(\[/])", header)]
    first = 1 if counted else named[0] if named and not is_time(headers[0]) else 0

    if clock:
        times = even_times(clock[0], clock[1], grid.numbers(first))
    else:
        times = grid.numbers(first, time_power(headers[first], units[first], name))

    def holds_values(index: int) -> bool:
        # ngspice's wrdata repeats the times before each vector.
        repeated = index % 2 == 0 and 0 < index < len(headers) - 1 and headers[index] == headers[0]
        return index != first and not (repeated and grid.are_equal(index, 0)) and grid.has_numbers(index)

    wanted = list(filter(holds_values, range(counted, len(headers))))
    if not wanted:
        raise ShemError(f"{name} holds times, but no values. Add a column of them.")
    columns: dict[str, np.ndarray] = {}
    for count, index in enumerate(wanted, 1):
        key, power = name_and_power(headers[index], units[index], name)
        key = key or ("y" if len(wanted) == 1 else f"y{count}")
        if key in columns or (headers[index] and headers[index] == headers[first]):
            raise ShemError(f"{name}: two columns have the name {shorten(key)}. Rename or remove one.")
        columns[key] = grid.numbers(index, power)
    keep = _rows_to_keep(times, grid.lines, name)
    times, columns = times[keep] + 0.0, {key: values[keep] for key, values in columns.items()}
    span = f"{len(times):,} rows from {times[0]:g} s to {times[-1]:g} s"
    return Waveform(times, columns, f"Read {name}: {listed(columns)} in {span}.")


def _heading(table: Table, name: str) -> tuple[list[str], list[str], list[float]]:
    """Each column's header and unit, and the start and increment of a scope that numbers its samples."""
    width = int(table.grid.widths[0])
    above = [row for row in table.above if not re.match(r"Step Information|Step$", row[0])]
    blank = [""] * width
    if len(above) > 1 and above[-2][-2:] == ["Start", "Increment"] and len(above[-1]) == len(above[-2]) > 3:
        clock = [parse_number(cell, f"{name}: Start or Increment") for cell in above[-1][-2:]]
        return above[-2][:-2], above[-1][:-2], clock
    units = blank
    if len(above) > 1 and len(above[-2]) >= len(above[-1]) and is_unit(above[-1][0]):
        units = above.pop()
    elif annotated := _annotated_header(above, width):
        above, units = [annotated[0]], annotated[1]
    if not above:
        return blank, blank, []
    headers = above[-1]
    if len(headers) == 1 or (table.delimiter == " " and len(headers) != width and not is_time(headers[0])):
        # A title, or a note between the header and the numbers.
        headers = next((row for row in reversed(above) if len(row) == width and is_time(row[0])), blank)
    if any(looks_like_number(cell) and not (cell.isdigit() and is_time(headers[0])) for cell in headers[1:]):
        below_header = len(above) > 1 and len(above[-2]) == width and not any(map(looks_like_number, above[-2]))
        if len(headers) == width and below_header and (is_time(above[-2][0]) or is_unit(above[-2][0])):
            raise ShemError(f"{name}: the time {shorten(headers[0])} above line {table.grid.lines[0]} is not a number.")
        return blank, blank, []
    return headers, (units + [""] * len(headers))[: len(headers)], []


def _annotated_header(above: list[list[str]], width: int) -> tuple[list[str], list[str]] | None:
    """A header that names the time, and its units, where rows of units or comments follow it, as Origin writes them."""
    for index in reversed(range(len(above))):
        row, below = above[index], above[index + 1 :]
        if any(map(names_time, row)) and len(row) >= width and not any(cell[:1].isdigit() for cell in row):
            below = [cells for cells in below if 1 < len(cells) <= len(row) or is_unit(cells[0])]
            return (row, next((cells for cells in below if any(map(is_unit, cells))), below[0])) if below else None
        if any(map(looks_like_number, row)) or any(is_time(cell) and not is_unit(cell) for cell in row):
            break
    return None


def _check_widths(table: Table, width: int) -> None:
    """Only a delimiter other than the space can leave cells empty."""
    grid = table.grid
    for row, word in grid.words.get(0, {}).items():
        if word.startswith("Step"):
            raise ShemError(f"{grid.place(row)}: a second step of a sweep starts here. Export one step only.")
    for row in np.flatnonzero(grid.widths != width if table.delimiter == " " else grid.widths > width)[:1].tolist():
        commas = table.delimiter == ","
        remedy = "With decimal commas, separate the columns by semicolons." if commas else "Mend or remove the row."
        raise ShemError(f"{grid.place(row)}: the row has {grid.widths[row]} values for {width} columns. {remedy}")


def _rows_to_keep(times: np.ndarray, lines: np.ndarray, name: str) -> np.ndarray:
    """Drop what comes before the trigger, and all but the last of rows with the same time."""
    falls, repeats = times[1:] < times[:-1], times[1:] == times[:-1]
    if falls.any():
        line = lines[falls.argmax() + 1]
        raise ShemError(f"{name}, line {line}: the time goes backwards. Give one run, sorted by its first column.")
    if repeats.sum() > max(2, len(times) // 4):
        line = lines[repeats.argmax() + 1]
        raise ShemError(f"{name}, line {line}: this time and many others repeat. Save the times with more digits.")
    if times[-1] < 0 or times[-1] == np.inf:
        raise ShemError(f"{name}: the times end at {times[-1]:g} s. Shift them so that the run starts at 0.")
    return np.append(~repeats, True) & (times >= 0)
