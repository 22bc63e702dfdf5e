"""Oscilloscopes whose tables make no sense without their settings, since they lack the times or a header."""

import re

import numpy as np

from shem.errors import ShemError
from shem.files.numbers import even_times, parse_number
from shem.files.tables.headers import time_power
from shem.files.tables.scan import Scan, split_cells
from shem.files.waveforms.number_block import NumberBlock, check_widths
from shem.files.waveforms.recording import Recording, recording_in, signals_in


def read_rigol_numbered(table: NumberBlock, name: str) -> list[Recording] | None:
    """Read `X,CH1,Start,Increment` over the units and those two numbers. The first column counts the samples."""
    if len(table.above) < 2:
        return None
    headers, units = table.above[-2:]
    if headers[-2:] != ["Start", "Increment"] or not len(units) == len(headers) > 3:
        return None
    start, step = (parse_number(cell, f"{name}: Start or Increment") for cell in units[-2:])
    check_widths(table, len(headers) - 2)
    grid, columns = table.grid, {index: (headers[index], units[index]) for index in range(1, len(headers) - 2)}
    return [Recording(even_times(start, step, grid.numbers(0)), signals_in(grid, columns), grid.location)]


def read_rigol_bare(text: str, name: str) -> list[Recording] | None:
    """Read `CH1(V),CH2(V),t0 = -1e-3s, tInc = 1e-6` over values alone."""
    heading = re.match(r"\s*(CH\d.{0,200}?), *t0 *= *([^,\s]+), *tInc *= *([^,\s]+).*\n", text)
    if not heading:
        return None
    start, step = (parse_number(cell, f"{name}: t0 or tInc") for cell in heading.groups()[1:])
    grid = Scan(text, name, ",").grid(heading[0].count("\n") + 1, len(text))
    columns = {index: (header, "") for index, header in enumerate(split_cells(heading[1], ","))}
    if not len(grid.lines) or grid.widths.max() != len(columns):
        raise ShemError(f"{name} does not hold a column for each of its {len(columns)} channels. Save it again.")
    times = even_times(start, step, np.arange(float(len(grid.lines))))
    return [Recording(times, signals_in(grid, columns), grid.location)]


def read_gw_instek(text: str, name: str) -> list[Recording] | None:
    """Read channels of two columns each: settings down to `Waveform Data`, and then times and values."""
    marker = re.search(r'\n"?Waveform Data"?([,;\t]).*\n', text[:8192])
    if not marker or "Memory Length" not in text[: marker.start()]:
        return None
    rows = [split_cells(line, marker[1]) for line in text[: marker.start()].split("\n")]
    settings = {row[0]: row for row in rows if row}

    def setting(key: str, column: int) -> str:
        return "".join(settings.get(key, [])[column : column + 1])

    grid = Scan(text, name, marker[1]).grid(len(rows) + 2, len(text))
    if setting("Mode", 1).lower() == "fast" or not grid.length(1):
        raise ShemError(f"{name} holds the converter's counts, and no times or volts. Save it as Detail CSV.")
    recordings = []
    for column in range(1, grid.values.shape[1], 2):
        power = time_power("", setting("Horizontal Units", column), name)
        channel = {column: (setting("Source", column), setting("Vertical Units", column))}
        recordings.append(recording_in(grid, column - 1, power, channel))
    return recordings


def read_tektronix_channels(text: str, name: str) -> list[Recording] | None:
    """Read channels side by side, each with three columns of settings, and then its times and values."""
    lines = text[:8192].split("\n")
    starts = [index for index, cell in enumerate(split_cells(lines[0], ",")) if cell == "Record Length"]
    if len(starts) < 2:
        return None
    rows = [split_cells(line, ",") for line in lines[:30]]
    grid, recordings = Scan(text, name, ",").grid(1, len(text)), []
    for start in starts:
        settings = {row[start]: row[start + 1] for row in rows if len(row) > start + 1}
        power = time_power("", settings.get("Horizontal Units", ""), name)
        channel = {start + 4: (settings.get("Source", ""), settings.get("Vertical Units", ""))}
        recordings.append(recording_in(grid, start + 3, power, channel))
    return recordings
