"""The small-signal response of one chip, from AC analyses that are asked for as they are needed."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from shem.engines.spice.measuring.sweeps import Survey, Sweep, followable, resolved, survey
from shem.engines.spice.netlist.analyses import Analysis
from shem.engines.spice.simulator import Plot, Simulator
from shem.errors import ShemError
from shem.measures.registry import Reading
from shem.measures.response import At, Band, Density, Point, Scan, Search, SmallSignalKind
from shem.measures.small_signal import Bandwidth

Signal = Callable[[Mapping[str, np.ndarray], float], np.ndarray]  # from the vectors, and a change of the stimulus

_LOWEST, _HIGHEST, _A_DECADE = 1e-6, 1e13, 20  # the scan, in Hz
_SEAMS = (1e-1, 1e5)  # ngspice picks its pivots at a sweep's first frequency, and they lose all digits far above it
_ROUNDING = 1e-12  # of a signal's terms: a smaller sum of them is 0
_REFINED = 33  # points between the two of the scan that enclose a crossing
_STEP = 1e-6  # of the differences that linearise a signal


class _ReadRecorder(dict):
    """A dictionary that records which of its keys are read."""

    def __init__(self, values: Mapping[str, np.ndarray]) -> None:
        super().__init__(values)
        self.read: dict[str, None] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        self.read[name] = None
        return super().__getitem__(name)


class AcAnalyses:
    """The AC analyses of one chip, each run once. `point` is the operating point."""

    def __init__(self, worker: Simulator, point: Mapping[str, np.ndarray]) -> None:
        self._worker = worker
        self._point = {name: value for name, value in point.items() if not name.startswith("@")}
        self._unsaved = [name for name in point if name.startswith("@")]  # AC has no devices' currents
        self._stimulus: tuple[str, ...] = ()
        self._sweeps: dict[tuple, Plot] = {}
        self.surveys: dict[tuple, Survey] = {}  # of each response so far

    def sweep(self, signal: Signal, sources: tuple[str, ...], *sweep: object) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequencies of a sweep, and the signal's response to the `sources` at each."""
        if (sources, sweep) not in self._sweeps:
            if sources != self._stimulus:
                self._worker.set_ac_stimulus(sources)
                self._stimulus = sources
            self._sweeps[sources, sweep] = self._worker.plot(Analysis("ac", tuple(map(str, sweep))), self._unsaved)
        frequencies, vectors = self._sweeps[sources, sweep]
        direct, weights = self.linearised(signal)
        terms = [np.full(len(frequencies), direct, complex), *(each * vectors[name] for name, each in weights.items())]
        total = np.sum(terms, 0)
        return frequencies, np.where(abs(total) < _ROUNDING * np.abs(terms).sum(0), 0, total)

    def linearised(self, signal: Signal) -> tuple[float, dict[str, float]]:
        """Return the derivative of a signal in the stimulus and in each vector that it reads."""
        point = _ReadRecorder(self._point)
        direct, weights = float(np.ravel(signal(point, _STEP) - signal(point, -_STEP))[0]) / (2 * _STEP), {}
        for name in point.read:
            step = _STEP * max(abs(self._point[name][0]), 1e-3)
            up, down = (signal(self._point | {name: self._point[name] + each}, 0.0) for each in (step, -step))
            weights[name] = float(np.ravel(up - down)[0]) / (2 * step)
        return direct, weights


class SweptResponse:
    """The response of `signal` to the `sources`, which are driven together."""

    xp = np

    def __init__(self, analyses: AcAnalyses, signal: Signal, sources: tuple[str, ...]) -> None:
        self._sweep = partial(analyses.sweep, signal, sources)
        direct, weights = analyses.linearised(signal)
        key = (sources, direct, *weights.items())
        if key not in analyses.surveys:
            analyses.surveys[key] = survey(self._scanned())
        self._whole, self.scan, self._growth = analyses.surveys[key]

    def _in_parts(self, spacing: str, points: int, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a sweep. One by decades begins anew at each seam."""
        if spacing != "dec":
            return self._sweep(spacing, points, first, last)
        parts = [(end, *self._sweep(spacing, points, start, end)) for start, end in pairwise((first, *_SEAMS, last))]
        kept = [(f[f < 0.999 * end], values[f < 0.999 * end]) for end, f, values in parts]
        return np.concatenate([f for f, _ in kept]), np.concatenate([values for _, values in kept])

    def _scanned(self) -> Scan:
        frequencies, values = resolved(self._in_parts, "dec", _A_DECADE, _LOWEST, _HIGHEST)
        part = followable(frequencies, values)
        if len(values[part]) < 2:  # there is no response
            return Scan.of(np, np.array([_LOWEST, _HIGHEST]), np.zeros(2, complex))
        return Scan.of(np, frequencies[part], values[part])

    def reading(self, kind: SmallSignalKind, *numbers: float | None) -> Reading:
        # A band's lower edge may lie in the rise that is taken for a bias loop's.
        if any(f is not None and (f < self.scan.frequencies[0] or isinstance(kind, Bandwidth)) for f in numbers):
            self.scan = self._whole
        inquiry = kind.inquire(self, *numbers)
        try:
            requests = next(inquiry)
            while True:
                requests = inquiry.send([self._points(each) for each in requests])
        except StopIteration as finished:
            return kind.if_stable(np, finished.value, self._growth)

    def _points(self, request: At | Search) -> Point:
        elements = np.broadcast(*request)
        found = [self._at(*each) if isinstance(request, At) else self._search(Search(*each)) for each in elements]
        frequency, value, slope = (np.reshape(column, elements.shape) for column in zip(*found, strict=True))
        return Point(frequency, value, np.log(abs(value)), np.angle(value), slope)

    def _at(self, frequency: float) -> tuple[float, complex, complex]:
        """Return the frequency, the response and no slope."""
        scan = self.scan
        if len(known := np.flatnonzero(scan.frequencies == frequency)):
            return frequency, scan.sign * np.exp(scan.levels[known[0]] + 1j * scan.phases[known[0]]), 0j
        if not 0 <= frequency < math.inf:
            return frequency, complex(math.nan), 0j
        return frequency, self._sweep("lin", 1, float(frequency), float(frequency))[1][0], 0j

    def _search(self, search: Search) -> tuple[float, complex, complex]:
        """Sweep again between the two frequencies, and interpolate the logarithms of the frequency and the response."""
        if not search.wanted:
            return self._at(search.before)
        frequencies, values = self._sweep("lin", _REFINED, float(search.before), float(search.after))
        logs, logarithms = np.log(frequencies), np.log(abs(values)) + 1j * np.unwrap(np.angle(values))
        slopes = np.gradient(logarithms, logs)
        errors = search.error(np, values, slopes)
        past = max(int(np.argmax(errors < 0)), 1) if (errors < 0).any() else len(errors) - 1
        share = np.nan_to_num(errors[past - 1] / (errors[past - 1] - errors[past])).clip(0, 1)
        log, logarithm, slope = (
            each[past - 1] + share * (each[past] - each[past - 1]) for each in (logs, logarithms, slopes)
        )
        return np.exp(log), np.exp(logarithm), slope


def noise_power(analysis: Callable[..., tuple], weights: Mapping[str, float], request: Density | Band) -> float:
    """Return the noise of a signal that has these `weights` in the vectors. `analysis` is `ChipSimulation.noise`."""
    used = {name: weight for name, weight in weights.items() if weight != 0}
    if not used:
        return 0.0
    nodes, (weight, *others) = [name[2:-1] for name in used if name.startswith("v(")], used.values()
    if (
        len(nodes) < len(used)
        or len(others) > 1
        or not all(math.isclose(-each, weight, rel_tol=1e-4) for each in others)
    ):
        raise ShemError(
            f"ngspice gives the noise of one voltage, v(a) or v(a, b), but a noise measure reads {', '.join(used)}. "
            "Put that signal on a node of the netlist, with an E, H or B source."
        )

    def sweep(*words: object) -> tuple[np.ndarray, np.ndarray]:
        frequencies, densities = analysis(*[*nodes, "0"][:2], *words)
        return frequencies, (weight * densities) ** 2

    if isinstance(request, Band):
        return _power_in(sweep, *request)
    frequency = max(request.frequency, _LOWEST)
    return float(sweep("lin", 1, frequency, frequency)[1][0]) if frequency < math.inf else math.nan


def _power_in(sweep: Sweep, low: float, high: float) -> float:
    """Return the integral of a power density, or NaN if that grows without bound towards an open end of the band."""
    first, last = low or min(_LOWEST, high / 1e6), high if high < math.inf else _HIGHEST
    if not 0 < first < last:
        return math.nan
    frequencies, densities = resolved(sweep, "dec", 2 * _A_DECADE, first / 1.2, last * 1.2)
    if len(frequencies) < 2:
        return 0.0
    ends = np.log([first, last])
    logarithm = CubicSpline(np.log(frequencies), np.log(frequencies * densities))
    edges, (nodes, weights) = np.log(frequencies).clip(*ends), np.polynomial.legendre.leggauss(4)
    halves = np.diff(edges)[:, None] / 2
    power = float((halves * weights * np.exp(logarithm(edges[:-1, None] + halves * (1 + nodes)))).sum())
    is_open = np.array([low == 0, high == math.inf])
    return math.nan if (is_open & (np.exp(logarithm(ends)) > 1e-3 * power)).any() else power
