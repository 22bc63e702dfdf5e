"""LabVIEW's measurement file (.lvm): segments, each with settings, a row of headers that begins X_Value, and data."""

import re
from dataclasses import replace

import numpy as np

from shem.errors import ShemError
from shem.files.numbers import even_times, parse_number, shift_point
from shem.files.tables.headers import sweep_kind, time_power
from shem.files.tables.scan import Scan, split_cells
from shem.files.waveforms.recording import Recording, not_a_transient, recording_in, signals_in
from shem.files.waveforms.time_axis import counts_rows

_HEADERS = re.compile(r"\nX_Value([\t,;]).*")
_SETTINGS = re.compile(r"\n(?:Channels|Notes|Test_\w+|UUT_\w+|\*\*\*Start_Special)\b")


def read(text: str, name: str) -> list[Recording] | None:
    if not re.match(r"\s*LabVIEW Measurement", text):
        return None
    segments: list[list[Recording]] = []
    settings: dict[str, list[str]] = {}
    found, position, line = list(_HEADERS.finditer(text)), 0, 1
    for headers, limit in zip(found, [*(match.start() for match in found[1:]), len(text)], strict=False):
        delimiter = headers[1]
        rows = [split_cells(row, delimiter) for row in text[position : headers.start()].split("\n")]
        settings |= {row[0]: [cell.replace(",", ".") for cell in row] for row in rows if row}
        line += text.count("\n", position, headers.end())
        following = _SETTINGS.search(text, headers.end(), limit)
        position = following.start() if following else limit
        body = text[headers.end() : position]
        # LabVIEW never groups thousands, so a comma in a number is a decimal comma.
        scan = Scan(body if delimiter == "," else body.replace(",", "."), name, delimiter, first_line=line)
        line += body.count("\n")
        if scan.rows:
            segments.append(_segment(scan, split_cells(headers[0][1:], delimiter), settings))
    if not segments:
        raise ShemError(f"{name} is a LabVIEW file with no data under a row X_Value. Save it again, with headers.")
    labels = [[[signal.label for signal in recording.signals] for recording in segment] for segment in segments]
    if any(other != labels[0] for other in labels):
        raise ShemError(f"{name} has segments with different channels. Save one measurement in a file.")
    return [_joined(parts) for parts in zip(*segments, strict=True)]


def _segment(scan: Scan, headers: list[str], settings: dict[str, list[str]]) -> list[Recording]:
    """A recording for each channel. Its settings stand in its own column."""
    grid, recordings = scan.grid(scan.rows[0].line, scan.rows[-1].line), []

    def setting(key: str, column: int) -> str:
        return "".join(settings.get(key, [])[column : column + 1])

    for column, header in enumerate(headers):
        if header in ("X_Value", "Comment") or not grid.has_numbers(column):
            continue
        dimension = setting("X_Dimension", column)
        if dimension.lower() not in ("", "time"):
            raise not_a_transient(grid.name, dimension, sweep_kind(dimension))
        power = time_power("", setting("X_Unit_Label", column), grid.name)
        channel = {column: (header, setting("Y_Unit_Label", column))}
        time_column = column - 1 if headers[column - 1] == "X_Value" else 0
        if grid.length(time_column):
            rows = grid.length(column)
            recording = Recording(
                grid.numbers(time_column, power, rows), signals_in(grid, channel, rows), grid.location
            )
        else:
            start, step = (
                parse_number(setting(key, column) or None, f"{grid.name}: {key}") for key in ("X0", "Delta_X")
            )
            recording = recording_in(grid, column, 0, channel)
            recording.times = shift_point(even_times(start, step, np.arange(float(len(recording.times)))), power)
        if len(recording.times) > 10 and counts_rows(recording.times):
            recording.doubts.append(
                f"{grid.name} has its rows 1 s apart, which LabVIEW also writes where it knows no sampling rate. "
                "If that is wrong, save a waveform with its dt."
            )
        recordings.append(recording)
    return recordings


def _joined(parts: tuple[Recording, ...]) -> Recording:
    """One channel's segments, end to end."""
    starts = np.cumsum([0, *(len(part.times) for part in parts)])

    def location(row: int) -> str:
        index = int(np.searchsorted(starts, row, side="right")) - 1
        return parts[index].location(row - starts[index])

    values = np.concatenate([part.signals[0].values for part in parts])
    times = np.concatenate([part.times for part in parts])
    return Recording(times, [replace(parts[0].signals[0], values=values)], location, parts[0].doubts)
