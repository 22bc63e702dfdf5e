"""The small-signal response of one chip, from AC analyses that are asked for as they are needed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from shem.engines.spice.netlist.analyses import Analysis
from shem.engines.spice.ngspice.rawfile import Plot
from shem.engines.spice.ngspice.worker import Worker
from shem.measures.response import FrequencyResponse, Level, Scan

Signal = Callable[[Mapping[str, np.ndarray], float], np.ndarray]  # from the vectors, and a change of the stimulus

_LOWEST, _HIGHEST, _A_DECADE = 1e-6, 1e13, 20  # the scan, in Hz
_REFINED = 17  # points between the two of the scan that enclose a crossing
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
    """The AC analyses of one chip, each run once.

    `point` is the operating point, and `driven` are the sources that have an AC value in the netlist.
    """

    def __init__(self, worker: Worker, point: Mapping[str, np.ndarray], driven: Sequence[str]) -> None:
        self._worker, self._driven = worker, tuple(driven)
        self._point = {name: value for name, value in point.items() if not name.startswith("@")}
        self._unsaved = [name for name in point if name.startswith("@")]  # AC has no devices' currents
        self._stimulus: tuple[str, ...] = ()
        self._sweeps: dict[tuple, Plot] = {}

    def sweep(self, signal: Signal, sources: tuple[str, ...], *sweep: object) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequencies of a sweep, and the signal's response to the `sources` at each."""
        if (sources, sweep) not in self._sweeps:
            if sources != self._stimulus:
                self._worker.tell(f"alter {name} acmag=0" for name in self._driven)
                self._worker.tell(f"alter {name} {value}" for name in sources for value in ("acmag=1", "acphase=0"))
                self._driven = self._stimulus = sources
            self._sweeps[sources, sweep] = self._worker.plot(Analysis("ac", tuple(map(str, sweep))), self._unsaved)
        frequencies, vectors = self._sweeps[sources, sweep]
        # The signal is any expression, so its derivative in each vector that it reads is taken at the operating point.
        point = _ReadRecorder(self._point)
        direct = float(np.ravel(signal(point, _STEP) - signal(point, -_STEP))[0]) / (2 * _STEP)
        total = np.full(len(frequencies), direct, complex)
        for name in point.read:
            step = _STEP * max(abs(self._point[name][0]), 1e-3)
            up, down = (signal(self._point | {name: self._point[name] + each}, 0.0) for each in (step, -step))
            total += float(np.ravel(up - down)[0]) / (2 * step) * vectors[name]
        return frequencies, total


@dataclass(frozen=True)
class SweptResponse(FrequencyResponse):
    """The response of `signal` to the `sources`, which are driven together."""

    xp = np
    analyses: AcAnalyses
    signal: Signal
    sources: tuple[str, ...]

    def _sweep(self, *sweep: object) -> tuple[np.ndarray, np.ndarray]:
        return self.analyses.sweep(self.signal, self.sources, *sweep)

    def at(self, frequency: float) -> np.complex128:
        if not 0 <= frequency < math.inf:
            return np.complex128(math.nan)
        _, values = self._sweep("lin", 1, float(frequency), float(frequency))
        return values[0]

    def scan(self) -> Scan:
        frequencies, values = self._sweep("dec", _A_DECADE, _LOWEST, _HIGHEST)
        starts_flat = abs(abs(values[1]) / abs(values[0]) - 1) < 1e-3
        return Scan(frequencies, values, values[0] if starts_flat else np.complex128(math.nan))

    def refine(self, level: Level, scan: Scan, before: float, after: float, wanted: bool) -> float:
        """Sweep again between the two frequencies, and interpolate in the logarithm of the frequency."""
        if not wanted:
            return math.nan
        frequencies, values = self._sweep("lin", _REFINED, float(before), float(after))
        levels = level(values, scan.at_dc)
        past = max(int(np.argmax(levels < 0)), 1) if (levels < 0).any() else len(levels) - 1
        share = levels[past - 1] / (levels[past - 1] - levels[past])
        return frequencies[past - 1] * (frequencies[past] / frequencies[past - 1]) ** share
