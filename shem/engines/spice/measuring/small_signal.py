"""The small-signal response of one chip, from AC analyses that are asked for as they are needed."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from shem.engines.spice.netlist.analyses import Analysis
from shem.engines.spice.ngspice.rawfile import Plot
from shem.engines.spice.ngspice.worker import Worker

Signal = Callable[[Mapping[str, np.ndarray], float], np.ndarray]  # from the vectors, and a change of the stimulus

_LOWEST, _HIGHEST, _A_DECADE = 1e-6, 1e13, 20  # the scan for a bandwidth, in Hz
_REFINED = 17  # points between the two of the scan that enclose it
_STEP = 1e-6  # of the differences that linearise a signal


class _Noting(dict):
    """It notes which of its keys are read."""

    def __init__(self, values: Mapping[str, np.ndarray]) -> None:
        super().__init__(values)
        self.read: dict[str, None] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        self.read[name] = None
        return super().__getitem__(name)


class Responses:
    """`point` is the operating point, and `driven` are the sources that have an AC value in the netlist."""

    def __init__(self, worker: Worker, point: Mapping[str, np.ndarray], driven: Sequence[str]) -> None:
        self._worker, self._driven = worker, tuple(driven)
        self._point = {name: value for name, value in point.items() if not name.startswith("@")}
        self._unsaved = [name for name in point if name.startswith("@")]  # AC has no devices' currents
        self._stimulus: tuple[str, ...] = ()
        self._sweeps: dict[tuple, Plot] = {}

    def _response(self, signal: Signal, sources: tuple[str, ...], *sweep: object) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies of a sweep, and the signal's response at each."""
        if (sources, sweep) not in self._sweeps:
            if sources != self._stimulus:
                self._worker.tell(f"alter {name} acmag=0" for name in self._driven)
                self._worker.tell(f"alter {name} {value}" for name in sources for value in ("acmag=1", "acphase=0"))
                self._driven = self._stimulus = sources
            self._sweeps[sources, sweep] = self._worker.plot(Analysis("ac", tuple(map(str, sweep))), self._unsaved)
        frequencies, vectors = self._sweeps[sources, sweep]
        # The signal is any expression, so its slope in each vector that it reads is taken at the operating point.
        point = _Noting(self._point)
        direct = float(np.ravel(signal(point, _STEP) - signal(point, -_STEP))[0]) / (2 * _STEP)
        total = np.full(len(frequencies), direct, complex)
        for name in point.read:
            step = _STEP * max(abs(self._point[name][0]), 1e-3)
            up, down = (signal(self._point | {name: self._point[name] + each}, 0.0) for each in (step, -step))
            total += float(np.ravel(up - down)[0]) / (2 * step) * vectors[name]
        return frequencies, total

    def _at(self, signal: Signal, sources: tuple[str, ...], frequency: float) -> complex:
        if not 0 <= frequency < math.inf:
            return complex(math.nan)
        return complex(self._response(signal, sources, "lin", 1, float(frequency), float(frequency))[1][0])

    def gain(self, signal: Signal, sources: tuple[str, ...], frequency: float) -> float:
        return abs(self._at(signal, sources, frequency))

    def phase(self, signal: Signal, sources: tuple[str, ...], frequency: float) -> float:
        response = self._at(signal, sources, frequency)
        # An inversion is 180 degrees, even where its imaginary part is -0.
        return math.degrees(math.atan2(response.imag + 0.0, response.real)) if response else math.nan

    def bandwidth(self, signal: Signal, sources: tuple[str, ...]) -> float:
        frequencies, response = self._response(signal, sources, "dec", _A_DECADE, _LOWEST, _HIGHEST)
        gains = np.abs(response)
        corner = gains[0] / math.sqrt(2)
        below = np.flatnonzero(gains < corner)
        if not len(below) or not abs(gains[1] / gains[0] - 1) < 1e-3:  # it never falls, or has no gain at 0 Hz
            return math.nan
        ends = map(float, frequencies[below[0] - 1 : below[0] + 1])
        frequencies, response = self._response(signal, sources, "lin", _REFINED, *ends)
        levels = np.log(np.abs(response) / corner)
        after = int(np.clip(np.argmax(levels < 0) if (levels < 0).any() else len(levels) - 1, 1, None))
        share = levels[after - 1] / (levels[after - 1] - levels[after])
        return float(frequencies[after - 1] * (frequencies[after] / frequencies[after - 1]) ** share)
