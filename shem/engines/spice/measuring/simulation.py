"""One chip in one bench. An analysis is run only for a result, or when a measure first asks for it."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from shem.engines.spice.measuring.once import once
from shem.engines.spice.measuring.small_signal import AcAnalyses
from shem.engines.spice.measuring.waveform import Trace
from shem.engines.spice.netlist.analyses import PLAIN_WORD, Analysis, with_their_needs
from shem.engines.spice.netlist.probes import Probe, probe_of
from shem.engines.spice.ngspice import interpreter
from shem.engines.spice.ngspice.worker import Worker
from shem.engines.spice.simulator import Plot
from shem.errors import ShemError, suggest


@dataclass
class Demand:
    """What the measures read of a bench. All its chips share this, and add to it.

    `probes` remembers what each name reads. The script must give the `results`, and the first plot of the `kinds`.
    """

    probes: dict[str, Probe]
    results: frozenset[str] = frozenset()
    kinds: frozenset[str] = frozenset()


class Unforeseen(Exception):
    """A measure needs more of the script than was run. The `Demand` now says so, and the chip must begin again."""


class Probed(Mapping[str, np.ndarray]):
    """A plot's vectors under names such as "v(a,b)". `at` picks among their points."""

    def __init__(
        self, chip: "ChipSimulation", vectors: Callable[[], Mapping[str, np.ndarray]], at: int | slice = slice(None)
    ) -> None:
        self._chip, self._vectors, self._at = chip, vectors, at

    def __getitem__(self, name: str) -> np.ndarray:
        if name == "t":
            return self._chip.last.scale[self._at]
        probe, vectors = self._chip.probe(name), self._vectors()
        for vector in filter(None, probe):
            if vector not in vectors:
                raise self._chip.lacks(name, vector, vectors)
        return probe.of(vectors)[self._at] if any(probe) else np.zeros_like(next(iter(vectors.values())))[self._at]

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._vectors() if name[1:2] == "(")

    def __len__(self) -> int:
        return sum(1 for _ in self)


class ChipSimulation:
    """The analyses of one chip in one bench.

    Waveforms follow the transient, or else the DC sweep. Last values are the transient's, the operating point's or the
    sweep's. `doubts` are the reasons why what has been read may not be what the user means.
    """

    def __init__(self, worker: Worker, demand: Demand, noisy: bool) -> None:
        self.worker, self._deck, self._demand, self._noisy = worker, worker.deck, demand, noisy
        self._script = script = self._deck.netlist.script
        self._program = script.program(demand.results, demand.kinds, self._deck.measured)
        computed = interpreter.run(worker, self._program)
        self.plots, self.doubts, self.computed = computed.plots, computed.doubts, computed.results
        self._run, self._changed = computed.analysed, computed.changed
        for kind in self._deck.measured:
            if kind not in script.analyses:
                self._analyse(kind)
        self.results = dict(worker.results)  # later analyses make ngspice measure again

    def _kind(self, *preferred: str) -> str:
        return next((kind for kind in preferred if kind in self._deck.analyses), "op")

    def _restore(self) -> None:
        """Bring the circuit back to what it was before the script's first analysis."""
        if self._changed:
            self.worker.restart()
            interpreter.run(self.worker, self._script.program())
            self._changed = False

    def _before_own_analysis(self) -> None:
        self._restore()
        if self._script.late_changes:
            self.doubts.append(
                f"{self._script.late_changes[0].card.where}: the script changes the circuit between its analyses. "
                "Shem's own analyses see the circuit as it is before the first of those, or before the loop that holds "
                "it. For any other state, measure in the script."
            )

    def _analyse(self, kind: str) -> None:
        self._run.add(kind)
        analysis = self._deck.analyses.get(kind, Analysis(kind))
        if kind in self._deck.analyses:
            self._restore()
        else:
            self._before_own_analysis()
        if kind == "ac":
            self.worker.run(analysis)
        else:
            self.plots[kind] = self.worker.plot(analysis)

    def _plot(self, kind: str) -> Plot:
        script = self._script
        if kind in script.analyses and (again := script.repeats(kind)):
            self.doubts.append(
                f"{again.card.where}: the script runs more than one {kind} analysis, and the circuit file's voltages "
                "and currents are those of the first. For any other, measure in the script."
            )
        if kind not in self.plots:
            if kind in script.analyses:
                self._demand.kinds |= {kind}
                if kind in self._program.kinds:
                    raise script.analyses[kind].card.error(f"the script does not reach this {kind} analysis.")
                if not script.stands_alone(kind):
                    raise Unforeseen
            self._analyse(kind)
        return self.plots[kind]

    def finish(self) -> None:
        """Run an analysis if none was needed, so that a chip that cannot be simulated still fails."""
        if not self._run and not self.computed:
            self._plot(self._kind("tran", "op", "dc"))

    @property
    def last(self) -> Plot:
        return self._plot(self._kind("tran", "op", "dc"))

    @property
    def ends(self) -> Probed:
        return Probed(self, lambda: self.last.vectors, -1)

    @once
    def swept(self) -> Plot:
        """The plot that waveforms follow, with a rising scale."""
        kind = self._kind("tran", "dc")
        if kind == "op":
            raise ShemError(
                f"{self._deck.netlist.path} has no transient or DC sweep, so it has no waveforms to measure. Add a "
                ".tran or .dc line, or read the operating point as v(node) alone."
            )
        scale, vectors = plot = self._plot(kind)
        if kind == "tran" or (len(scale) > 1 and (np.diff(scale) > 0).all()):
            return plot
        if len(scale) > 1 and (np.diff(scale) < 0).all():
            return Plot(scale[::-1], {name: values[::-1] for name, values in vectors.items()})
        card = self._deck.analyses[kind].card
        raise ShemError(f"{card and card.where}: a waveform needs a sweep of one source over two points or more.")

    def trace(self, signal: Callable[[np.ndarray, Probed], ArrayLike]) -> Trace:
        scale, vectors = self.swept
        values = np.asarray(signal(scale, Probed(self, lambda: vectors)), float)
        if values.shape not in ((), scale.shape):
            raise ShemError(f"A netlist's signal must give one number for each time, but has the shape {values.shape}.")
        slack = float(np.diff(scale[:3]).max()) if "tran" in self.plots and len(scale) > 1 else 0.0
        return Trace(scale, np.broadcast_to(values, scale.shape), slack, self._noisy)

    def waveform(self, name: str) -> Trace:
        return self.trace(lambda _, x: x[name])

    def has_meas(self, name: str) -> bool:
        return self._script.computes(name) or any(meas.name == name for meas in self._deck.meas)

    def meas(self, name: str) -> float:
        """Return a result of the script or of a .meas line, or NaN if it is missing on this chip."""
        if self._script.computes(name):
            if name not in self._program.results:
                self._demand.results |= {name}
                raise Unforeseen
            value = self.computed.get(name, math.nan)
            if isinstance(value, ShemError):
                raise value
            return value
        if name not in self.results:
            for meas in with_their_needs([name], self._deck.netlist.meas):
                self.worker.check_meas(meas.name)
        return self.results.get(name, math.nan)

    @once
    def ac(self) -> AcAnalyses:
        self._before_own_analysis()
        self._run.add("ac")
        if self._script.late_changes or "op" in self._script.analyses:
            point = self.worker.plot(Analysis("op"))
        else:
            point = self._plot("op")
        return AcAnalyses(self.worker, point.vectors)

    @once
    def _spectra(self) -> dict[tuple[str, ...], Plot]:
        self._before_own_analysis()
        return {}

    def noise(self, plus: str, minus: str, *sweep: object) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequencies of an AC `sweep`, and the one-sided noise of v(plus, minus) at each, in V/√Hz.

        The sweep is ("dec", points, first, last), or ("lin", 1, f, f) for one frequency. The ground is "0".
        """
        key = (plus, minus, *map(str, sweep))
        if key not in self._spectra:
            netlist = self._deck.netlist
            sources = [name for name in netlist.values.elements if re.fullmatch(r"[vi]\w*", name, re.ASCII)]
            if not sources:
                raise ShemError(f"A noise analysis needs a source, and {netlist.path} has none. Add one of 0 A.")
            if not all(map(PLAIN_WORD.fullmatch, key)):
                raise ShemError(f"Shem cannot measure the noise of v({plus},{minus}). Give its nodes plain names.")
            self._spectra[key] = self.worker.noise(key[:2], sources[0], key[2:])
        frequencies, vectors = self._spectra[key]
        return frequencies, vectors["onoise_spectrum"].real

    def probe(self, name: str) -> Probe:
        if name not in self._demand.probes:
            self._demand.probes[name] = probe_of(name, self._deck.netlist)
        return self._demand.probes[name]

    def lacks(self, name: str, vector: str, vectors: Mapping[str, np.ndarray]) -> ShemError:
        others = [each for each in vectors if each[:2] == vector[:2] and each != "v(v-sweep)"]
        advice = "Within a subcircuit, write v(x1.node) or i(x1.v1)."
        if vector.startswith("@"):
            advice = "Check the name of the quantity. AC has none, and in Python it must be among the `probes`."
        elif len(others) > 8:
            advice = suggest(vector, others)
        return ShemError(f"ngspice gives no {name} for {self._deck.netlist.path}. {advice}")
