"""The reductions of a waveform that is known at the simulator's own points, and linear between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from shem.engines.spice.measuring.fourier import PIECES, coefficients, smoothed
from shem.measures import reductions
from shem.measures.reductions import (
    Area,
    Coefficients,
    CycleRecord,
    Excursion,
    Extent,
    Rises,
    Run,
    Tally,
    Transform,
    TransientKind,
)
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
        kind = kind.sized(run, [numbers], 1.0)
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
        ends = np.linspace(part.t[0], part.t[-1], reductions.SWING_PARTS + 1)
        pieces = [part._window(start, end, lambda t, x: x).x for start, end in pairwise(ends)]
        lows, highs = np.array([(each.min(), each.max()) for each in pieces]).T
        places = (part.t - ends[0]) / (ends[-1] - ends[0])
        weights, area = np.array(reductions.cubic_weights(2 * places - 1)), part._area()
        mean = area.integral / area.duration  # left out, so that the rule's error on it is not
        cubic = np.trapezoid(weights * (part.x - mean), places) + np.array([mean, 0, 0, 0])
        return Extent(area, lows, highs, np.abs(whole - whole[0]).max(), cubic)

    def _rises(self) -> np.ndarray:
        """Return the positions after which the waveform rises through 0."""
        if not np.isfinite(self.x).all():
            raise _NoResult
        return np.flatnonzero((self.x[:-1] < 0) & (self.x[1:] >= 0))

    def _crossings(self, crossings: reductions.Crossings) -> Rises:
        whole = self._since(0, crossings.of)
        times = whole._reaching(0, whole._rises())
        times = times[np.arange(len(times)) < crossings.most]
        first, last = (times[0], times[-1]) if len(times) else (self.t[0], self.t[0])
        return Rises(len(times), first, last, whole.x.min(), whole.x.max())

    def _cycles(self, cycles: reductions.Cycles) -> CycleRecord:
        part = self._since(cycles.since, cycles.of)
        rises = part._rises()
        dips = np.flatnonzero(part.x <= cycles.hysteresis * part.x.min())
        rises = rises[np.diff(np.searchsorted(dips, rises, "right"), prepend=0) > 0]
        if len(rises) < 2:
            raise _NoResult
        falls = np.flatnonzero((part.x[:-1] >= 0) & (part.x[1:] < 0))
        falls = part._reaching(0, falls[np.searchsorted(falls, rises[1:]) - 1])
        _, x = smoothed(part.t, part.x)
        highs, lows = (extreme.reduceat(x, PIECES * (rises + 1))[:-1] for extreme in (np.maximum, np.minimum))
        return _record(part._reaching(0, rises), falls, highs - lows, (part.t[0] + part.t[-1]) / 2)

    def _spectrum(self, spectrum: reductions.Spectrum) -> Coefficients:
        part = Trace(*smoothed(self.t, self.x), self.slack)._window(spectrum.start, spectrum.end, spectrum.of)
        return coefficients(part.t, part.x, spectrum)

    def _last_excursion(self, wanted: reductions.LastExcursion) -> Excursion:
        error = self._since(0, wanted.of)
        outside = np.flatnonzero(~(np.abs(error.x) <= wanted.band))
        if not len(outside):
            return Excursion(0.0 if 0 <= self.t[0] <= self.slack else self.t[0], True, 0.0)
        if (last := int(outside[-1])) == len(self.t) - 1:
            return Excursion(self.t[-1], False, np.abs(self._since(wanted.since, wanted.of).x).max())
        return Excursion(error._reaching(math.copysign(wanted.band, error.x[last]), last), True, 0.0)


def _tally(values: np.ndarray) -> Tally:
    change = math.sqrt(np.square(np.diff(values)).sum() / max(len(values) - 1, 1))
    return Tally(values.min(), values.max(), values.mean(), np.square(values).mean(), change)


def _record(rises: np.ndarray, falls: np.ndarray, swings: np.ndarray, halfway: float) -> CycleRecord:
    """Each cycle runs from one of the `rises` to the next, and has one of the `falls` and `swings`."""
    ends = rises[1:]
    chosen = [0, min(int(np.searchsorted(ends, halfway)), len(ends) - 1), -1]
    return CycleRecord(
        len(rises),
        rises[0],
        rises[-1],
        rises[-1] - rises[0],
        np.resize(rises, reductions.KEPT_RISES),
        np.resize(falls, reductions.KEPT_FALLS),
        _tally(np.diff(rises)),
        _tally(swings),
        swings[chosen],
        ends[chosen],
        swings[ends >= halfway].max(initial=0),
        (swings / np.minimum.accumulate(swings)).max(),
    )


_REDUCERS: dict[type, Callable[..., Value]] = {
    reductions.Sample: Trace._sample,
    reductions.Peak: lambda trace, peak: trace._window(*peak).x.max(),
    reductions.Integral: lambda trace, integral: trace._window(*integral)._area(),
    reductions.Swing: Trace._swing,
    reductions.Crossings: Trace._crossings,
    reductions.Cycles: Trace._cycles,
    reductions.Spectrum: Trace._spectrum,
    reductions.LastExcursion: Trace._last_excursion,
}
