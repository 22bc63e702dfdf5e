"""The geometry of line charts, which the page draws as SVG. Drawing Matplotlib figures would take a sweep minutes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 344, 10, 180  # pixels, as in page.html
_MOST_POINTS = 200


class Line(NamedTuple):
    x: ArrayLike
    y: ArrayLike
    label: str = ""
    error: ArrayLike | None = None  # a line with errors has a mark and a bar at each point


class Chart(NamedTuple):
    title: str
    x_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    paths: list[tuple[str, str]]  # label and SVG path


class _Axis:
    """Logarithmic where it may be and the values are positive and span decades."""

    def __init__(self, values: np.ndarray, start: float, end: float, may_log: bool) -> None:
        low, high = values.min(), values.max()
        self._log, self._ends = may_log and 0 < low < high / 100, (start, end)
        if self._log:
            low, high = np.log10([low, high])
        margin = (high - low) / 30 if high - low > 1e-9 * abs(high) else abs(high) / 10 or 1
        self._range = (low - margin, high + margin)
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10], integer=bool(self._log)).tick_values(*self._range))
        ticks = ticks[(ticks >= self._range[0]) & (ticks <= self._range[1])]
        self.ticks = [(float(self(tick)), f"{tick:.6g}") for tick in (10**ticks if self._log else ticks)]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.interp(np.log10(np.maximum(values, 1e-300)) if self._log else values, self._range, self._ends).round(
            1
        )


def _points(line: Line) -> np.ndarray:
    """Rows of x, y and error, without what is not finite. A long curve is averaged in blocks."""
    columns = [
        np.ravel(each) for each in (line.x, line.y, np.zeros(np.size(line.y)) if line.error is None else line.error)
    ]
    count = min(map(len, columns))
    points = np.array([column[:count] for column in columns], float).T
    points[:, 2] = np.nan_to_num(points[:, 2], posinf=0)
    points = points[(abs(points) < 1e300).all(1)]
    if len(points) <= _MOST_POINTS:
        return points
    starts = np.linspace(0, len(points), _MOST_POINTS + 1).astype(int)
    return np.add.reduceat(points, starts[:-1]) / np.diff(starts)[:, None]


def chart(title: str, x_label: str, lines: Sequence[Line], log: str = "") -> Chart | None:
    """`log` names the axes, "x" or "y", that may be logarithmic."""
    drawn = [(line, points) for line in lines if len(points := _points(line))]
    if not drawn:
        return None
    x, y, error = np.concatenate([points for _, points in drawn]).T
    across = _Axis(x, _LEFT, _RIGHT, "x" in log)
    up = _Axis(np.concatenate([y - error, y + error]), _BOTTOM, _TOP, "y" in log)
    paths = []
    for line, points in drawn:
        x, y, error = points.T
        path = "M" + " ".join(f"{a:g},{b:g}" for a, b in zip(across(x), up(y), strict=True))
        if line.error is not None or len(x) == 1:
            marks = zip(across(x), up(y), up(y - error), up(y + error), strict=True)
            path += "".join(f"M{a - 3:g},{b:g}h6M{a:g},{low:g}V{high:g}" for a, b, low, high in marks)
        paths.append((line.label, path))
    return Chart(title, x_label, across.ticks, up.ticks, paths)


def histogram(title: str, samples: dict[str, np.ndarray]) -> Chart | None:
    """The share of the samples in each bin."""
    finite = {label: kept.astype(float) for label, each in samples.items() if len(kept := each[abs(each) < np.inf])}
    if not finite:
        return None
    together = np.concatenate(list(finite.values()))
    low, high = together.min(), together.max()
    high = max(high, low + (abs(low) * 1e-3 or 1e-30))
    edges = np.geomspace(low, high, 41) if 0 < low < high / 100 else np.linspace(low, high, 41)
    lines = [
        Line(edges.repeat(2), np.pad((np.histogram(each, edges)[0] / len(each)).repeat(2), 1), label)
        for label, each in finite.items()
    ]
    return chart(title, "loss", lines, log="x")
