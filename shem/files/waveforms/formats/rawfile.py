"""SPICE's rawfile, as text or binary, from ngspice, Xyce, LTspice, QSPICE or Spectre (nutmeg).

A file is a series of plots. Each has lines of `Key: value`, a list of variables, and then `Values:` or `Binary:`.
"""

import re
from dataclasses import dataclass

import numpy as np

from shem.errors import ShemError
from shem.files.limits import MAX_CELLS, MAX_TABLE_BYTES
from shem.files.numbers import parse_number
from shem.files.text import check_count, decode, shorten
from shem.files.waveforms.recording import Recording, Signal, not_a_transient, plain_numbers


@dataclass(frozen=True)
class _Plot:
    fields: dict[str, str]
    variables: list[str]
    is_binary: bool
    body: slice  # of the file


def read(data: bytes, name: str) -> list[Recording] | None:
    start = data[:8192].replace(b"\0", b"")
    if not re.search(rb"(?s)[\r\n]Plotname:.*[\r\n]No\. Variables:", start):
        return None
    # LTspice writes the header of a binary file in UTF-16.
    encoding = "utf-16-le" if "Plotname:".encode("utf-16-le") in data[:8192] else "utf-8"
    if "\nBinary:".encode(encoding) not in data:
        data, encoding = decode(data, name, MAX_TABLE_BYTES).encode(), "utf-8"
    plot = _transient(_plots(data, encoding, name), name)
    points, width = _count(plot, "No. Points", name), _count(plot, "No. Variables", name)
    check_count(points * width, MAX_CELLS, "values", name)
    if width != len(plot.variables):
        raise ShemError(f"{name} announces {width} variables, but lists {len(plot.variables)}. Simulate it again.")
    if plot.is_binary:
        columns = _binary(data[plot.body], plot, points, name)
    else:
        columns = _text(data, plot, points, encoding, name)
    # LTspice uses the time's sign as a flag, and counts from the moment at which it began to save.
    times = np.abs(columns[0]) if _is_ltspice(plot) else columns[0]
    times = times + parse_number(plot.fields.get("Offset", 0), f"{name}: Offset")
    if "stepped" in plot.fields.get("Flags", "") and (np.diff(times) < 0).any():
        raise ShemError(f"{name} holds several steps of a sweep. Simulate or export one step only.")
    signals = [Signal(label, values) for label, values in zip(plot.variables[1:], columns[1:], strict=True)]
    return [Recording(times, signals, lambda row: f"{name}, point {row}")]


def _plots(data: bytes, encoding: str, name: str) -> list[_Plot]:
    def pattern(*words: str) -> re.Pattern[bytes]:
        return re.compile(b"|".join(re.escape(word.encode(encoding)) for word in words))

    starts = [match.start() for match in pattern("Plotname:").finditer(data)]
    marker = pattern("\nBinary:\n", "\nBinary:\r\n", "\nValues:")
    plots = []
    for start, stop in zip(starts, [*starts[1:], len(data)], strict=False):
        end = marker.search(data, start, stop)
        if not end:
            raise _cut_short(name)
        header = data[start : end.start()].decode(encoding, "replace").replace("\r", "")
        settings, _, listing = header.partition("\nVariables:")
        fields = {key: value.strip() for key, _, value in (line.partition(":") for line in settings.split("\n"))}
        variables = re.findall(r"(?m)^[ \t]*\d+[ \t]+(\S+)", listing)
        title = data.rfind("Title:".encode(encoding), end.end(), stop) if stop < len(data) else -1
        plots.append(_Plot(fields, variables, b"B" in end[0], slice(end.end(), stop if title < 0 else title)))
    return plots


def _transient(plots: list[_Plot], name: str) -> _Plot:
    found = [plot for plot in plots if [label.lower() for label in plot.variables[:1]] == ["time"]]
    found = [plot for plot in found if "complex" not in plot.fields.get("Flags", "")]
    if len(found) > 1:
        raise ShemError(f"{name} holds {len(found)} transients. Write only one of them to the file.")
    if not found and plots and plots[-1].variables:
        raise not_a_transient(name, plots[-1].variables[0], f"the analysis {shorten(plots[-1].fields['Plotname'])}")
    if not found:
        raise _cut_short(name)
    return found[0]


def _count(plot: _Plot, key: str, name: str) -> int:
    # A simulator fills in the number of points when it ends, so an interrupted one leaves 0.
    if not re.fullmatch(r"0*[1-9][0-9]{0,17}", plot.fields.get(key, "")):
        raise _cut_short(name)
    return int(plot.fields[key])


def _is_ltspice(plot: _Plot) -> bool:
    return "forward" in plot.fields.get("Flags", "") or "ltspice" in plot.fields.get("Command", "").lower()


def _text(data: bytes, plot: _Plot, points: int, encoding: str, name: str) -> list[np.ndarray]:
    line = data.count(b"\n", 0, plot.body.start) + 1
    numbers = plain_numbers(data[plot.body].decode(encoding, "replace"), name, line)
    if len(numbers) != points * (len(plot.variables) + 1):
        raise _cut_short(name)
    counts, *columns = numbers.reshape(points, -1).T
    if (np.diff(counts) != 1).any() and "stepped" not in plot.fields.get("Flags", ""):
        raise _cut_short(name)
    return columns


def _binary(body: bytes, plot: _Plot, points: int, name: str) -> list[np.ndarray]:
    """Read a binary body, whose size shows whether the values are doubles or, as LTspice's usually are, singles."""
    others = len(plot.variables) - 1
    sizes = [
        size for size in ((8, 4) if _is_ltspice(plot) else (8,)) if 0 <= len(body) - points * (8 + size * others) < 3
    ]
    if not sizes:
        raise _cut_short(name)
    # Spectre's numbers are big-endian. The wrong order of bytes gives absurd times.
    for order in "<>":
        times, values = f"{order}f8", f"{order}f{sizes[0]}"
        if "fastaccess" in plot.fields.get("Flags", "").lower():
            columns = [np.frombuffer(body, times, points)]
            columns += list(np.frombuffer(body, values, points * others, 8 * points).reshape(others, points))
        else:
            rows = np.frombuffer(body, [("time", times), ("values", values, (others,))], points)
            columns = [rows["time"], *rows["values"].T]
        with np.errstate(invalid="ignore"):
            columns = [column.astype(np.float64) for column in columns]
        if ((columns[0] == 0) | ((abs(columns[0]) > 1e-40) & (abs(columns[0]) < 1e15))).all():
            break
    else:
        raise _cut_short(name)
    for label, column in zip(plot.variables, columns, strict=True):
        if not np.isfinite(column).all():
            raise ShemError(f"{name}: {shorten(label)} holds NaN or an infinite value. Simulate it again without it.")
    return columns


def _cut_short(name: str) -> ShemError:
    return ShemError(f"{name} is a rawfile that is cut short or damaged. Let the simulation finish, and copy it again.")
