"""A table with a column of times, from a spreadsheet, a script, LTspice, Xyce or most oscilloscopes."""

import re
from dataclasses import replace

from shem.errors import ShemError
from shem.files.numbers import looks_like_number
from shem.files.tables.headers import in_seconds, is_time, is_unit, name_and_unit, names_rows, names_time, time_power
from shem.files.text import shorten
from shem.files.waveforms.number_block import NumberBlock, check_widths
from shem.files.waveforms.recording import Recording, recording_in, signals_in
from shem.files.waveforms.time_axis import check_time_column, first_time_column, is_another_time_column

_UNIT_SETTING = r"(?i)(?:{})[ _-]?units?[ :=]*"


def read(table: NumberBlock, name: str) -> list[Recording]:
    grid = table.grid
    headers, units = _heading(table, name)
    first = first_time_column(headers, units)
    units = _with_units_from_settings(table.above, headers, units, first)
    check_widths(table, len(headers))
    doubts = check_time_column(grid, first, headers, units)
    # Each column of times serves the values after it. Of two in a row, the second only restates the first.
    groups: dict[int, dict[int, tuple[str, str]]] = {first: {}}
    for index, header in enumerate(_with_channel_names(table.above, headers)):
        time_column = max(groups)
        if index > first and is_another_time_column(grid, index, first, headers, units):
            groups |= {index: {}} if groups[time_column] else {}
        elif index != first and not (index == 0 and names_rows(header)):
            groups[time_column][index] = (header, units[index])
    groups = {time_column: columns for time_column, columns in groups.items() if any(map(grid.has_numbers, columns))}
    powers = {time_column: time_power(headers[time_column], units[time_column], name) for time_column in groups}
    if list(groups) == [first]:
        times = grid.numbers(first, powers[first], table.length)
        return [Recording(times, signals_in(grid, groups[first], table.length), grid.location, doubts)]
    return [replace(recording_in(grid, times, powers[times], groups[times]), doubts=doubts) for times in groups]


def _heading(table: NumberBlock, name: str) -> tuple[list[str], list[str]]:
    """Each column's header and unit."""
    width = int(table.grid.widths[0])
    above = [row for row in table.above if not re.match(r"Step Information|Step$", row[0])]
    units = blank = [""] * width
    if len(above) > 1 and len(above[-2]) >= len(above[-1]) and _is_unit_row(above[-1]):
        units = above.pop()
    elif annotated := _annotated_header(above, width):
        above, units = [annotated[0]], annotated[1]
    if not above:
        return blank, blank
    headers = above[-1]
    if len(headers) == 1 or (table.delimiter == " " and len(headers) != width and not is_time(headers[0])):
        # A title, or a note between the header and the numbers.
        rows = (row for row in reversed(above) if len(row) == width and is_time(row[0]) and not _is_setting(row))
        headers = next(rows, blank)
    if any(looks_like_number(cell) and not (cell.isdigit() and is_time(headers[0])) for cell in headers[1:]):
        below_header = len(above) > 1 and len(above[-2]) == width and not any(map(looks_like_number, above[-2]))
        if len(headers) == width and below_header and (is_time(above[-2][0]) or is_unit(above[-2][0])):
            line = table.grid.lines[0]
            raise ShemError(f"{name}: the time {shorten(headers[0])} above line {line} is not a number.")
        return blank, blank
    if _is_setting(headers):
        return blank, blank
    return headers, (units + [""] * len(headers))[: len(headers)]


def _is_unit_row(row: list[str]) -> bool:
    return is_unit(row[0]) or (not row[0] and len(row) > 2 and all(map(is_unit, row[1:])))


def _is_setting(row: list[str]) -> bool:
    """Return whether a row is a setting, such as `Time,10:11:12`, which a table without a header may follow."""
    if len(row) != 2:
        return False
    return bool(re.search(r"\d:\d\d|^\d+[-/.]\w+[-/.]\d", row[1]) or re.search(r"(?i)[ _-]units? *[:=]?$", row[0]))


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


def _with_units_from_settings(
    above: list[list[str]], headers: list[str], units: list[str], time_column: int
) -> list[str]:
    """Fill in the units that a scope gives only among its settings."""
    units = list(units)
    for key, *cells in (row for row in above if len(row) > 1 and all(map(is_unit, filter(None, row[1:])))):
        if re.fullmatch(_UNIT_SETTING.format("horizontal|x|time"), key) and in_seconds("", cells[0]):
            units[time_column] = units[time_column] or ("" if in_seconds(headers[time_column], "") else cells[0])
        elif re.fullmatch(_UNIT_SETTING.format("vertical|y"), key):
            others = [index for index in range(len(headers)) if index != time_column]
            given = cells if len(cells) == len(others) else cells * len(others) if len(cells) == 1 else []
            for index, unit in zip(others, given, strict=False):
                has_own = name_and_unit(headers[index], "", "")[0] != headers[index]
                units[index] = units[index] or ("" if has_own else unit)
    return units


def _with_channel_names(above: list[list[str]], headers: list[str]) -> list[str]:
    """Tell apart values that all have one header, such as Voltage (V), by a row of settings."""
    if len(headers) > 2 and len(set(headers[1:])) == 1 and headers[1]:
        for row in above:
            if len(set(row)) == len(row) == len(headers) and re.match(r"(?i)channel|source|label|name", row[0]):
                unit = "".join(re.findall(r" ?[(\[][^()\[\]]*[)\]]$", headers[1]))
                return [headers[0], *(f"{cell} {unit.strip()}".strip() for cell in row[1:])]
    return headers
