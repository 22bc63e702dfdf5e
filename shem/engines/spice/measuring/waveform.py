"""The measures of a waveform that is known at ngspice's own points, and linear between them. NaN is "missing"."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_ROUNDING = 1e-9  # of the run's length
_FLAT = 1e-4  # of the whole run's swing: less is the solver's own ripple
_LAST_PART = 0.75  # of the run: from there on, the error of a signal that never settles guides training


class Surrogate(float):
    """The measure is missing, but this value says how far it is from occurring."""


@dataclass(frozen=True)
class Trace:
    """`t` rises. ngspice may store its first point a step late, so times up to `slack` before it count as it."""

    t: np.ndarray
    x: np.ndarray
    slack: float = 0.0
    hysteresis: float = 0.0  # for the frequency of a noisy signal, as a share of the way from its mean to its lowest

    def _within(self, time: float) -> float:
        first, last = self.t[0], self.t[-1]
        rounding = _ROUNDING * (last - first)
        return min(max(time, first), last) if first - self.slack - rounding <= time <= last + rounding else math.nan

    def at(self, time: float) -> float:
        return float(np.interp(self._within(time), self.t, self.x))

    def between(self, start: float | None = None, end: float | None = None) -> "Trace":
        if start is None or end is None:
            return self
        start, end = self._within(start), self._within(end)
        if not start < end:
            return Trace(np.array([0.0, 1.0]), np.full(2, np.nan))
        inside = slice(np.searchsorted(self.t, start, "right"), np.searchsorted(self.t, end, "left"))
        return Trace(np.r_[start, self.t[inside], end], np.r_[self.at(start), self.x[inside], self.at(end)])

    def integral(self) -> float:
        return float(np.trapezoid(self.x, self.t))

    def average(self) -> float:
        span = self.t[-1] - self.t[0]
        return self.integral() / span if span > 0 else float(self.x[0])

    def rms(self) -> float:
        return math.sqrt(Trace(self.t, self.x**2).average())

    def rises(self, level: float) -> np.ndarray:
        """The times of its rising crossings."""
        before = np.flatnonzero((self.x[:-1] < level) & (self.x[1:] >= level))
        return self._reaching(level, before)

    def _reaching(self, level: float, before: np.ndarray | int) -> np.ndarray:
        share = (level - self.x[before]) / (self.x[before + 1] - self.x[before])
        return self.t[before] + share * (self.t[before + 1] - self.t[before])

    def crossing(self, level: float, n: float = 1) -> float:
        times = self.rises(level)
        if not 1 <= n < math.inf or not np.isfinite(self.x).all():
            return math.nan
        if n <= len(times):
            return float(times[math.ceil(n) - 1])
        first, span = self.t[0], self.t[-1] - self.t[0]
        if len(times):  # at the pace so far
            return Surrogate(self.t[-1] + (times[-1] - first) * (n - len(times)) / len(times))
        low, high = self.x.min(), self.x.max()
        gap = max(low - level, level - high, 0) / (high - low) if high > low else 0
        return Surrogate(self.t[-1] + span * math.log1p(gap))

    def settling(self, final: float, band: float) -> float:
        outside = np.flatnonzero(~(np.abs(self.x - final) <= band))
        if not len(outside):
            return 0.0 if 0 <= self.t[0] <= self.slack else float(self.t[0])
        if (last := int(outside[-1])) == len(self.t) - 1:
            span = self.t[-1] - self.t[0]
            late = np.abs(self.between(self.t[0] + _LAST_PART * span, self.t[-1]).x - final).max()
            return Surrogate(self.t[-1] + span * math.log(max(late / band, 1))) if band > 0 else math.nan
        return float(self._reaching(final + math.copysign(band, self.x[last] - final), last))

    def frequency(self) -> float:
        half = self.between((self.t[0] + self.t[-1]) / 2, self.t[-1])
        mean = half.average()
        if not np.ptp(half.x) > _FLAT * np.abs(self.x - self.x[0]).max() + _ROUNDING * abs(mean):
            return math.nan
        times = half.rises(mean)
        if self.hysteresis:
            dips = half.t[half.x <= mean + self.hysteresis * (half.x.min() - mean)]
            times = times[np.diff(np.searchsorted(dips, times), prepend=0) > 0]
        return float((len(times) - 1) / (times[-1] - times[0])) if len(times) > 1 else math.nan


MEASURES: dict[str, Callable[..., float]] = {
    "at": Trace.at,
    "highest": lambda trace, *window: float(trace.between(*window).x.max()),
    "lowest": lambda trace, *window: float(trace.between(*window).x.min()),
    "average": lambda trace, *window: trace.between(*window).average(),
    "rms": lambda trace, *window: trace.between(*window).rms(),
    "integral": lambda trace, *window: trace.between(*window).integral(),
    "crossing": Trace.crossing,
    "settling": Trace.settling,
    "frequency": Trace.frequency,
}
