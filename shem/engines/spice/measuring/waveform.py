"""The reductions of a waveform that is known at the simulator's own points, and linear between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shem.measures import reductions
from shem.measures.reductions import Area, Excursion, Extent, Rises, Run, Transform, TransientKind
from shem.measures.registry import Reading, Value

_ROUNDING = 1e-9  # of the run's length, or of a value


class Surrogate(float):
    """The value of a missing measure, which says how far it is from occurring."""


def as_number(reading: Reading) -> float:
    """Return the reading's value, or where it is missing its Surrogate or NaN."""
    if reading.present:
        return float(reading.value)
    return math.nan if reading.surrogate is None else Surrogate(reading.surrogate)


class _NoResult(Exception):
    """A reduction does not exist, so its measure is missing."""


@dataclass(frozen=True)
class Trace:
    """A waveform. `t` rises. Its first point may be stored a step late, so times up to `slack` before count as it."""

    t: np.ndarray
    x: np.ndarray
    slack: float = 0.0
    noisy: bool = False

    def measure(self, kind: TransientKind, *numbers: float | None) -> float:
        """Return a measure's value, its Surrogate or NaN."""
        return as_number(self.reading(kind, *numbers))

    def reading(self, kind: TransientKind, *numbers: float | None) -> Reading:
        if kind.prerequisite is not None:
            first = self.reading(kind.prerequisite, *numbers)
            if not (first.present and np.isfinite(first.value).all()):
                return Reading(math.nan, False)
            numbers = (*numbers, *np.ravel(first.value))
        run = Run(np, self.t[0], self.t[-1], self.noisy, _ROUNDING)
        try:
            results = [_REDUCERS[type(each)](self, each) for each in kind.reductions(run, *numbers)]
        except _NoResult:
            return Reading(math.nan, False)
        return kind.read(run, results, *numbers)

    def at(self, time: float) -> float:
        """Return the value at a time, or NaN outside the run."""
        return float(np.interp(self._within(time), self.t, self.x))

    def _within(self, time: float) -> float:
        first, last = self.t[0], self.t[-1]
        rounding = _ROUNDING * (last - first)
        return min(max(time, first), last) if first - self.slack - rounding <= time <= last + rounding else math.nan

    def _window(self, start: float, end: float, of: Transform) -> "Trace":
        """Return `of(t, x)` from `start` to `end`."""
        t, x = self.t, self.x
        if start != t[0] or end != t[-1]:
            start, end = self._within(start), self._within(end)
            if not start < end:
                raise _NoResult
            inside = slice(np.searchsorted(t, start, "right"), np.searchsorted(t, end, "left"))
            t, x = np.r_[start, t[inside], end], np.r_[self.at(start), x[inside], self.at(end)]
        return Trace(t, np.asarray(of(t, x), float))

    def _since(self, share: float, of: Transform) -> "Trace":
        return self._window(self.t[0] + share * (self.t[-1] - self.t[0]), self.t[-1], of)

    def _reaching(self, level: float, before: np.ndarray | int) -> np.ndarray:
        share = (level - self.x[before]) / (self.x[before + 1] - self.x[before])
        return self.t[before] + share * (self.t[before + 1] - self.t[before])

    def _area(self) -> Area:
        return Area(np.trapezoid(self.x, self.t), self.t[-1] - self.t[0])

    def _sample(self, sample: reductions.Sample) -> float:
        if math.isnan(self._within(sample.time)):
            raise _NoResult
        return sample.of(sample.time, self.at(sample.time))

    def _swing(self, swing: reductions.Swing) -> Extent:
        part, whole = self._window(*swing), self._since(0, swing.of).x
        return Extent(part._area(), part.x.min(), part.x.max(), np.abs(whole - whole[0]).max())

    def _crossings(self, crossings: reductions.Crossings) -> Rises:
        part = self._since(crossings.since, crossings.of)
        low, high = part.x.min(), part.x.max()
        if not (math.isfinite(low) and math.isfinite(high)):
            raise _NoResult
        times = part._reaching(0, np.flatnonzero((part.x[:-1] < 0) & (part.x[1:] >= 0)))
        if crossings.hysteresis:
            dips = part.t[part.x <= crossings.hysteresis * low]
            times = times[np.diff(np.searchsorted(dips, times), prepend=0) > 0]
        times = times[np.arange(len(times)) < crossings.most]
        first, last = (times[0], times[-1]) if len(times) else (self.t[0], self.t[0])
        return Rises(len(times), first, last, low, high)

    def _last_excursion(self, wanted: reductions.LastExcursion) -> Excursion:
        error = self._since(0, wanted.of)
        outside = np.flatnonzero(~(np.abs(error.x) <= wanted.band))
        if not len(outside):
            return Excursion(0.0 if 0 <= self.t[0] <= self.slack else self.t[0], True, 0.0)
        if (last := int(outside[-1])) == len(self.t) - 1:
            return Excursion(self.t[-1], False, np.abs(self._since(wanted.since, wanted.of).x).max())
        return Excursion(error._reaching(math.copysign(wanted.band, error.x[last]), last), True, 0.0)


_REDUCERS: dict[type, Callable[..., Value]] = {
    reductions.Sample: Trace._sample,
    reductions.Peak: lambda trace, peak: trace._window(*peak).x.max(),
    reductions.Integral: lambda trace, integral: trace._window(*integral)._area(),
    reductions.Swing: Trace._swing,
    reductions.Crossings: Trace._crossings,
    reductions.LastExcursion: Trace._last_excursion,
}
