"""A measured or simulated waveform, from a spreadsheet, SPICE or an oscilloscope."""

import re
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from shem.errors import ShemError
from shem.files.headers import is_time, is_unit, name_and_power, names_time, time_power
from shem.files.numbers import looks_like_number, may_be_thousands, parse_number
from shem.files.table import Table, find_table
from shem.files.text import decode, shorten


@dataclass(frozen=True)
class Waveform:
    times: np.ndarray  # seconds, strictly increasing, from 0 on
    columns: dict[str, np.ndarray]  # SI units


def parse_waveform(data: bytes, name: str) -> Waveform:
    table = find_table(decode(data, name), name)
    headers, units, clock = _heading(table, name)
    cells = _with_decimal_points(_padded(table, len(headers), name), table.lines, name)
    # Row numbers, as pandas and ngspice's print write them, may stand before the times.
    counted = len(headers) > 2 and headers[0].lower() in ("", "index", "sample", "no", "no.") and is_time(headers[1])
    named = [index for index, header in enumerate(headers) if re.match(r"(?i)time *($|[(\[/])", header)]
    first = 1 if counted else named[0] if named and not is_time(headers[0]) else 0

    def column(index: int, power: int) -> np.ndarray:
        places = (f"{name}, line {line}, column {index + 1}" for line in table.lines)
        return np.array([_value(row[index], power, place) for row, place in zip(cells, places, strict=True)])

    if clock:
        times = np.array([float(clock[0] + Decimal(count) * clock[1]) for count in column(first, 0)])
    else:
        times = column(first, time_power(headers[first], units[first], name))

    def holds_values(index: int) -> bool:
        # ngspice's wrdata repeats the times before each vector.
        repeated = index % 2 == 0 and 0 < index < len(headers) - 1 and headers[index] == headers[0]
        if index == first or (repeated and all(row[index] == row[0] for row in cells)):
            return False
        # A column of notes is left out, but one of misspelt numbers is reported.
        return any(re.match(r"[-+−–(]?[.,]?\d", row[index]) for row in cells)

    wanted = list(filter(holds_values, range(counted, len(headers))))
    if not wanted:
        raise ShemError(f"{name} holds times, but no values. Add a column of them.")
    columns: dict[str, np.ndarray] = {}
    for count, index in enumerate(wanted, 1):
        key, power = name_and_power(headers[index], units[index], name)
        key = key or ("y" if len(wanted) == 1 else f"y{count}")
        if key in columns or (headers[index] and headers[index] == headers[first]):
            raise ShemError(f"{name}: two columns have the name {shorten(key)}. Rename or remove one.")
        columns[key] = column(index, power)
    keep = _rows_to_keep(times, table.lines, name)
    return Waveform(times[keep] + 0.0, {key: values[keep] for key, values in columns.items()})


def _heading(table: Table, name: str) -> tuple[list[str], list[str], list[Decimal]]:
    """Each column's header and unit, and the start and increment of a scope that numbers its samples."""
    width = len(table.rows[0])
    above = [row for row in table.above if not re.match(r"Step Information|Step$", row[0])]
    blank = [""] * width
    if len(above) > 1 and above[-2][-2:] == ["Start", "Increment"] and len(above[-1]) == len(above[-2]) > 3:
        clock = [Decimal(repr(parse_number(cell, f"{name}: Start or Increment"))) for cell in above[-1][-2:]]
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
            raise ShemError(f"{name}: the time {shorten(headers[0])} above line {table.lines[0]} is not a number.")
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


def _padded(table: Table, width: int, name: str) -> list[list[str]]:
    """Rows of one length. Only a delimiter other than the space can leave cells empty."""
    for line, row in zip(table.lines, table.rows, strict=True):
        if row[0].startswith("Step"):
            raise ShemError(f"{name}, line {line}: a second step of a sweep starts here. Export one step only.")
        if len(row) > width or (len(row) < width and table.delimiter == " "):
            commas = table.delimiter == ","
            remedy = "With decimal commas, separate the columns by semicolons." if commas else "Mend or remove the row."
            raise ShemError(f"{name}, line {line}: the row has {len(row)} values for {width} columns. {remedy}")
    return [row + [""] * (width - len(row)) for row in table.rows]


def _with_decimal_points(rows: list[list[str]], lines: list[int], name: str) -> list[list[str]]:
    """One clear decimal comma, as in 0,25, settles what 1,250 means in the rest of the file."""
    if not any("," in cell and looks_like_number(cell) and not may_be_thousands(cell) for row in rows for cell in row):
        return rows
    for line, row in zip(lines, rows, strict=True):
        for cell in row:
            if "." in cell and may_be_thousands(cell.replace(".", ",")):
                raise ShemError(
                    f"{name}, line {line}: {shorten(cell)} is ambiguous, as the file has both commas and points in "
                    "its numbers. Save it with one decimal mark and no thousands separator."
                )
    return [[cell.replace(",", ".") for cell in row] for row in rows]


def _value(cell: str, power: int, where: str) -> float:
    value = parse_number(cell or None, where)
    if power and cell[-1].isalpha():
        raise ShemError(f"{where}: both {cell} and its header give a unit. Remove one of them.")
    return parse_number(float(Decimal(repr(value)).scaleb(power)), where) if power else value


def _rows_to_keep(times: np.ndarray, lines: list[int], name: str) -> np.ndarray:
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
