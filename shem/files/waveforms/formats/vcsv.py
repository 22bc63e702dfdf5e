"""Cadence ViVA's own table: a few lines that begin with a semicolon, and then a pair of columns for each trace."""

import re

from shem.errors import ShemError
from shem.files.tables.headers import in_seconds, is_unit, names_time, sweep_kind, time_power
from shem.files.tables.scan import Scan
from shem.files.waveforms.recording import Recording, not_a_transient, recording_in


def read(text: str, name: str) -> list[Recording] | None:
    heading = re.match(r"\s*;Version, *1\b.*\n+;(.*)\n+((?:;.*\n+)+)", text)
    if not heading:
        return None
    # The last lines give the axes' roles, their types, their quantities and their units.
    rows = [[cell.strip() for cell in re.split(r", *;|[,;]", line[1:])] for line in heading[2].split("\n") if line]
    count = max(1, rows[0].count("X"))
    rows = [row + [""] * 2 * count for row in rows if row[0] != "X"]
    units = next((row for row in rows if is_unit(row[0])), [""] * 2 * count)
    quantities = next((row for row in rows if row is not units and row[0] != "Re"), units)
    for quantity, unit in zip(quantities[: 2 * count : 2], units[::2], strict=False):
        if not (names_time(quantity) or in_seconds("", unit)):
            raise not_a_transient(name, quantity or unit, sweep_kind(quantity))
    grid = Scan(text, name, ",").grid(heading[0].count("\n") + 1, len(text))
    if not len(grid.lines) or grid.widths.max() != 2 * count:
        raise ShemError(f"{name} does not hold two columns for each of its {count} traces. Export it again.")
    return [
        recording_in(
            grid, 2 * index, time_power("", units[2 * index], name), {2 * index + 1: (label, units[2 * index + 1])}
        )
        for index, label in enumerate(_labels(heading[1], count))
    ]


def _labels(line: str, count: int) -> list[str]:
    """Split the traces' names. They may hold commas or semicolons, so their number shows what separates them."""
    for separator in (", *;", ";", ","):
        labels = re.split(separator, line.rstrip(",; ")) if count > 1 else [line]
        if len(labels) == count:
            return [label.strip() for label in labels]
    return [""] * count
