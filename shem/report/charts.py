"""The geometry of charts, which the page draws as SVG. Drawing Matplotlib figures would take a sweep minutes."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from shem.prefixes import si, si_ticks

_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 344, 18, 180  # pixels, as in parts.html
_MOST_POINTS = 200
_LARGEST = 1e300
_LABELS_APART = 110  # pixels, below which two limits share one label
_LABEL_ROOM = 40  # characters that fit along the x axis


class Line(NamedTuple):
    """A curve, with `bars` for the lower and the upper ends of its error bars. `style` is a class of page.css."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    bars: ArrayLike | None = None
    style: str = ""


class Limit(NamedTuple):
    """A bound on the axis "x" or "y". Beyond it, the chart is shaded."""

    axis: str
    value: float
    is_upper: bool
    label: str


class Path(NamedTuple):
    label: str
    style: str
    outline: str


class Boundary(NamedTuple):
    """A limit in pixels: SVG paths for its line and its shade, and its label with the place and anchor of that."""

    line: str
    shade: str
    label: str
    x: float
    y: float
    anchor: str


class Chart(NamedTuple):
    title: str
    x_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    paths: list[Path]
    boundaries: list[Boundary]
    note: str = ""


class _Axis:
    """Maps values to pixels. `kind` is "linear", "percent", "log", or "log from 0".

    A log axis is linear unless its values span decades. "log from 0" sets a zero a little apart from the least positive
    value, as for a curve over age.
    """

    def __init__(self, values: np.ndarray, start: float, end: float, kind: str) -> None:
        self._ends, high = (start, end), values.max()
        positive = values[values > 0] if kind == "log from 0" and values.min() == 0 < high else values
        self._log = kind.startswith("log") and 0 < positive.min() < high / 100
        self._floor = max(positive.min(), 1 / _LARGEST)
        if with_zero := self._log and len(positive) < len(values):
            self._floor /= 10 ** ((math.log10(high) - math.log10(self._floor)) / 6)
        low, high = np.log10([self._floor, high]) if self._log else (values.min(), high)
        margin = (high - low) / 30 if high - low > max(1e-9 * abs(high), 1e-280) else max(abs(high) / 10, 0) or 1
        self._range = (low - margin, high + margin)
        if self._log:
            ticks = [float(10**power) for power in self._ticks(6)]
            ticks = [0.0, *(tick for tick in ticks if tick >= positive.min() / 1.01)] if with_zero else ticks
            labels = [si(tick) for tick in ticks]
        elif kind == "percent":
            ticks = [tick for tick in self._ticks(5) if -1e-9 < tick < 1 + 1e-9]
            labels = [f"{round(100 * tick, 9) + 0.0:.9g}%" for tick in ticks]
        else:
            ticks = self._ticks(6)
            if start < end and sum(len(label) + 1 for label in si_ticks(ticks)) > _LABEL_ROOM:
                ticks = self._ticks(3)
            labels = si_ticks(ticks)
        self.ticks = [(float(self(tick)), label) for tick, label in zip(ticks, labels, strict=True)]

    def _ticks(self, most: int) -> list[float]:
        locator = MaxNLocator(most, steps=[1, 2, 3, 5, 10] if self._log else [1, 2, 5, 10], integer=bool(self._log))
        return [float(tick) for tick in locator.tick_values(*self._range) if self._range[0] <= tick <= self._range[1]]

    def __call__(self, values: ArrayLike) -> np.ndarray:
        scaled = np.log10(np.maximum(values, self._floor)) if self._log else np.asarray(values, float)
        share = np.clip((scaled - self._range[0]) / (self._range[1] - self._range[0]), 0, 1)
        return np.round(self._ends[0] + share * (self._ends[1] - self._ends[0]), 1)


def _points(line: Line) -> np.ndarray:
    """Return rows of x, y and the ends of the bar, without what is not finite. A long curve is averaged in blocks."""
    bars = (line.y, line.y) if line.bars is None else np.asarray(line.bars)
    columns = [np.ravel(each) for each in (line.x, line.y, *bars)]
    count = min(map(len, columns))
    points = np.array([column[:count] for column in columns], float).T
    points[:, 2:] = np.where(abs(points[:, 2:]) < _LARGEST, points[:, 2:], points[:, 1:2])
    points = points[(abs(points) < _LARGEST).all(1)]
    if line.bars is not None:
        return points[np.argsort(points[:, 0], kind="stable")]
    if len(points) <= _MOST_POINTS:
        return points
    starts = np.linspace(0, len(points), _MOST_POINTS + 1).astype(int)
    return np.add.reduceat(points, starts[:-1]) / np.diff(starts)[:, None]


def _boundaries(limits: Sequence[Limit], axes: Mapping[str, _Axis]) -> list[Boundary]:
    found = [_boundary(limit, float(axes[limit.axis](limit.value))) for limit in limits]
    if len(found) == 2 and limits[0].axis == "x" and abs(found[1].x - found[0].x) < _LABELS_APART:
        return [found[0]._replace(label=f"{found[0].label}, {found[1].label}"), found[1]._replace(label="")]
    return found


def _boundary(limit: Limit, at: float) -> Boundary:
    if limit.axis == "y":
        shade = f"M{_LEFT},{at:g}H{_RIGHT}V{_TOP if limit.is_upper else _BOTTOM}H{_LEFT}z"
        y = at - 4 if limit.is_upper or at > _BOTTOM - 14 else at + 11
        return Boundary(f"M{_LEFT},{at:g}H{_RIGHT}", shade, limit.label, _RIGHT - 2, y, "end")
    shade = f"M{at:g},{_TOP}V{_BOTTOM}H{_RIGHT if limit.is_upper else _LEFT}V{_TOP}z"
    anchor = "start" if at < _LEFT + 40 else "end" if at > _RIGHT - 60 else "middle"
    return Boundary(f"M{at:g},{_TOP - 3}V{_BOTTOM}", shade, limit.label, at, _TOP - 6, anchor)


def chart(
    title: str,
    x_label: str,
    lines: Sequence[Line],
    *,
    x_kind: str = "linear",
    y_kind: str = "linear",
    limits: Sequence[Limit] = (),
    note: str = "",
) -> Chart | None:
    """Lay a chart out, or return None if there is nothing to draw."""
    drawn = [(line, points) for line in lines if len(points := _points(line))]
    if not drawn:
        return None
    x, y, *bars = np.concatenate([points for _, points in drawn]).T
    limits = [limit for limit in limits if abs(limit.value) < _LARGEST]
    bounds = {axis: [limit.value for limit in limits if limit.axis == axis] for axis in "xy"}
    heights = np.concatenate([y, *bars, bounds["y"]])
    axes = {
        "x": _Axis(np.append(x, bounds["x"]), _LEFT, _RIGHT, x_kind),
        "y": _Axis(heights[heights > 0] if y_kind == "log" and y.min() > 0 else heights, _BOTTOM, _TOP, y_kind),
    }
    paths = []
    for number, (line, points) in enumerate(drawn):
        across, (up, lows, highs) = axes["x"](points[:, 0]), axes["y"](points[:, 1:].T)
        outline = "M" + " ".join(f"{a:g},{b:g}" for a, b in zip(across, up, strict=True))
        if line.bars is not None or len(points) == 1:
            marks = zip(across, up, lows, highs, strict=True)
            outline += "".join(f"M{a - 3:g},{b:g}h6M{a:g},{low:g}V{high:g}" for a, b, low, high in marks)
        paths.append(Path(line.label, line.style or f"c{number % 10}", outline))
    return Chart(title, x_label, axes["x"].ticks, axes["y"].ticks, paths, _boundaries(limits, axes), note)
