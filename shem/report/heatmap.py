"""A large array of a design as two pictures, the start and the final one, in the same colours."""

import io
import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from PIL import Image

from shem.prefixes import si_ticks
from shem.report.design import SHOWN_ELEMENTS, elements, shown_name
from shem.report.wording import STAGES
from shem.runs.store.results import Run

_MOST_MAPS = 12
_IN_A_ROW = 64  # elements of a vector
_MOST_PIXELS = 1024  # along each side
_MOST_LISTED = 256


class HeatMap(NamedTuple):
    """An array's pictures, `aspect` times as wide as high. `colours` and `labels` are evenly spaced on its scale."""

    title: str
    pictures: dict[str, bytes]
    aspect: float
    colours: list[str]
    labels: list[str]
    note: str
    values: str


def heat_maps(run: Run) -> Iterator[HeatMap]:
    """Yield a map of each large array. Those of integers are left out, since they only label a design's elements."""
    arrays = {name: np.asarray(value) for name, value in run.get("design", {}).items()}
    large = (name for name, array in arrays.items() if array.size > SHOWN_ELEMENTS and array.dtype.kind == "f")
    for name in islice(large, _MOST_MAPS):
        stages = {"initial": run.get("initial", {}).get(name), "final": arrays[name]}
        alike = {
            STAGES[s]: np.asarray(each, float) for s, each in stages.items() if np.shape(each) == arrays[name].shape
        }
        yield _heat_map(shown_name(name, arrays[name]), alike)


def _as_matrix(array: np.ndarray) -> tuple[np.ndarray, str]:
    array = array.squeeze()
    if array.ndim == 1:
        length = min(array.size, max(_IN_A_ROW, math.isqrt(array.size)))
        matrix = np.pad(array, (0, -array.size % length), constant_values=np.nan).reshape(-1, length)
        note = f"In rows of {length}." if len(matrix) > 1 else ""
    else:
        matrix = array.reshape(len(array), -1)
        note = f"The first index runs down, and the {'second' if array.ndim == 2 else 'others'} across."
    down, across = (math.ceil(length / _MOST_PIXELS) for length in matrix.shape)
    for what, stride in (("row", down), ("column", across)):
        if stride > 1:
            note += f" One {what} in {stride} is shown."
    return matrix[::down, ::across], note


def _heat_map(title: str, stages: dict[str, np.ndarray]) -> HeatMap:
    """Draw each stage in the same colours. Values of both signs are blue and red around a white zero."""
    finite = np.concatenate([each[abs(each) < 1e300] for each in stages.values()])
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if signed := low < 0 < high or low == high:
        high = max(abs(low), abs(high)) or 1.0
        low = -high
    colours, pictures = colormaps["RdBu_r" if signed else "viridis"], {}
    for stage, array in stages.items():
        matrix, note = _as_matrix(array)
        buffer = io.BytesIO()
        Image.fromarray(colours((matrix.clip(low, high) - low) / (high - low), bytes=True)).save(buffer, "png")
        pictures[stage] = buffer.getvalue()
    aspect = float(np.clip(matrix.shape[1] / matrix.shape[0], 1, 5 if len(matrix) > 2 else 16))
    scale = [to_hex(colours(share)) for share in np.linspace(0, 1, 11)]
    values = elements(stages["final"], 8) if stages["final"].size <= _MOST_LISTED else ""
    return HeatMap(title, pictures, aspect, scale, si_ticks([low, (low + high) / 2, high]), note, values)
