"""The results of one analysis, from the binary raw file that a worker has just written."""

import re

import numpy as np

from shem.engines.spice.simulator import Plot

_NAMES = {"tran": b"Transient", "op": b"Operating", "dc": b"DC transfer", "ac": b"AC Analysis", "noise": b"Noise Sp"}
_HEADER = re.compile(
    rb"\nPlotname: (.*)\nFlags: (\w+).*\nNo\. Variables: (\d+)\s*\nNo\. Points: (\d+)\s*\n(?s:.*?)^Variables:\n", re.M
)


def plot_of(data: bytes, kind: str) -> Plot | None:
    """Return the plot, or None unless it is whole and of that kind: after a failure, ngspice writes any that it has."""
    head, _, body = data.partition(b"\nBinary:\n")
    header = _HEADER.search(head)
    if not header or not header[1].startswith(_NAMES[kind]):
        return None
    number = np.dtype(complex if header[2] == b"complex" else float)
    shape = int(header[4]), int(header[3])
    if not shape[0] or len(body) != shape[0] * shape[1] * number.itemsize:
        return None
    columns, vectors = np.frombuffer(body, number).reshape(shape).T, {}
    for line, column in zip(head[header.end() :].decode(errors="replace").lower().split("\n"), columns, strict=True):
        if not line.endswith("dims=0"):  # a device's quantity that does not exist
            name = line.split()[1]
            vectors[name[2:-1] if name[1:3] == "(@" else name] = column
    return Plot(np.zeros(1) if kind == "op" else columns[0].real, vectors)
