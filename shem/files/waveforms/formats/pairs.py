"""Tables with columns X and Y for each trace, as Cadence ViVA and Multisim export them. Neither says what X is."""

import re
from collections.abc import Callable

import numpy as np

from shem.errors import ShemError
from shem.files.waveforms.number_block import NumberBlock, check_widths
from shem.files.waveforms.recording import Recording, not_a_transient, recording_in
from shem.files.waveforms.time_axis import is_geometric

_OTHER_ANALYSIS = re.compile(r'\?result "?(?!tran)\w+|\b(?:[VI][FS]|dB[12]0|phase\w*)\(')


def read_viva(table: NumberBlock, name: str) -> list[Recording] | None:
    """Read a table with headers such as `/out X` and `/out Y`."""
    headers = table.above[-1] if table.above else []
    if len(headers) > table.grid.values.shape[1]:
        headers = _rejoined(headers)
    if len(headers) < 2 or not headers[0].endswith(" X") or not headers[1].startswith(f"{headers[0][:-2]} Y"):
        return None
    for header in headers:
        if _OTHER_ANALYSIS.search(header) or re.search(" Y[RI]", header):
            raise not_a_transient(name, headers[0], "an AC or DC sweep")

    def label(header: str) -> str:
        """Drop the brackets of a sweep's values, which would read as a unit's."""
        return re.sub(r"\(([^()]*=[^()]*)\)", r"\1", header.removesuffix(" Y"))

    return _recordings(table, headers, lambda header: header.endswith(" X"), label)


def read_multisim(table: NumberBlock, name: str) -> list[Recording] | None:
    """Read a table with headers such as `X--Trace 1::[V(4) | V(load)]`: the net, and then the probe's own name."""
    headers = table.above[-1] if table.above else []
    if not headers or not re.match(r"X--Trace \d+::", headers[0]):
        return None

    def label(header: str) -> str:
        return header.partition("::")[2].strip("[]").split("|")[-1].strip()

    return _recordings(table, headers, lambda header: header.startswith("X--"), label)


def _rejoined(cells: list[str]) -> list[str]:
    """Join the cells of a name with commas in it, such as /out (R=1k,C=1p) X, which ViVA does not quote."""
    headers: list[str] = []
    for cell in cells:
        if headers and headers[-1].count("(") > headers[-1].count(")") and len(headers[-1]) < 1000:
            headers[-1] += f",{cell}"
        else:
            headers.append(cell)
    return headers


def _recordings(
    table: NumberBlock, headers: list[str], is_time_column: Callable[[str], bool], label: Callable[[str], str]
) -> list[Recording]:
    check_widths(table, len(headers))
    time_columns = [index for index, header in enumerate(headers) if is_time_column(header)]
    recordings = []
    for time_column, end in zip(time_columns, [*time_columns[1:], len(headers)], strict=True):
        columns = {index: (label(headers[index]), "") for index in range(time_column + 1, end) if headers[index]}
        recordings.append(recording_in(table.grid, time_column, 0, columns))
        for signal, index in zip(recordings[-1].signals, filter(table.grid.has_numbers, columns), strict=True):
            signal.alias = headers[index]
        _judge_axis(recordings[-1], headers[time_column], table.grid.name)
    return recordings


def _judge_axis(recording: Recording, header: str, name: str) -> None:
    times = recording.times
    if is_geometric(times):
        raise ShemError(
            f"{name}: {header} rises by a constant factor, as the frequency of an AC sweep does. Export a transient "
            "analysis. If these are times, head the column `time`."
        )
    if len(times) > 4 and times[-1] >= 0.1 and np.allclose(np.diff(times), times[1] - times[0], rtol=1e-4, atol=0):
        recording.doubts.append(
            f"{name}: {header} was read as seconds, but it rises evenly from {times[0]:g} to {times[-1]:g}, as a DC "
            "sweep does. If these are times, head the column `time`."
        )
