"""One chip on a worker. An analysis is run only for a .meas line, or when a measure first asks for it."""

import math
import re
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from shem.engines.spice.measuring.once import once
from shem.engines.spice.measuring.small_signal import AcAnalyses
from shem.engines.spice.measuring.waveform import Trace
from shem.engines.spice.netlist.analyses import PLAIN_WORD, Analysis, with_their_needs
from shem.engines.spice.netlist.probes import Probe, probe_of
from shem.engines.spice.ngspice.messages import explained
from shem.engines.spice.ngspice.rawfile import Plot
from shem.engines.spice.ngspice.worker import Worker
from shem.errors import ShemError, suggest

# What ngspice says of a .meas line that is wrong on any chip, and not merely missing on this one.
_WRONG_MEAS = r"(?i)Error: measure +{} .*(no such|bad syntax|syntax error|unrecognized|unsupported|not supported)"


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
    """The analyses of one chip.

    Waveforms follow the transient, or else the DC sweep. Last values are the transient's, the operating point's or the
    sweep's. `probes` is shared between chips, and remembers what each name reads.
    """

    def __init__(self, worker: Worker, probes: dict[str, Probe], noisy: bool) -> None:
        self.worker, self._deck, self._probes, self._noisy = worker, worker.deck, probes, noisy
        self.plots: dict[str, Plot] = {}
        self._spectra: dict[tuple[str, ...], Plot] = {}
        self._run: set[str] = set()
        for kind in self._deck.measured:
            self._analyse(kind)
        self.results = dict(worker.results)  # later analyses make ngspice measure again

    def _kind(self, *preferred: str) -> str:
        return next((kind for kind in preferred if kind in self._deck.analyses), "op")

    def _analyse(self, kind: str) -> None:
        if kind not in self._run:
            self._run.add(kind)
            analysis = self._deck.analyses.get(kind, Analysis(kind))
            if kind == "ac":
                self.worker.run(analysis)
            else:
                self.plots[kind] = self.worker.plot(analysis)

    def _plot(self, kind: str) -> Plot:
        self._analyse(kind)
        return self.plots[kind]

    def finish(self) -> None:
        """Run an analysis if none was needed, so that a chip that cannot be simulated still fails."""
        if not self._run:
            self._analyse(self._kind("tran", "op", "dc"))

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
        return any(meas.name == name for meas in self._deck.meas)

    def meas(self, name: str) -> float:
        if name not in self.results:
            for meas in with_their_needs([name], self._deck.netlist.meas):
                self._check_meas(meas.name)
        return self.results.get(name, math.nan)

    def _check_meas(self, name: str) -> None:
        output, card = self.worker.output, self._deck.netlist.meas[name].card
        said = [line for line in output.splitlines() if re.search(rf"(?i)\s{re.escape(name)}[\s=]", f" {line} ")]
        unknown = set(re.findall(r"Undefined parameter \[(\w+)\]", output)) - self._deck.netlist.meas.keys()
        said += [f"Undefined parameter [{each}]" for each in unknown if each in card.text.lower()]
        if not said or re.search(_WRONG_MEAS.format(re.escape(name)), output) or said[-1].startswith("Undefined"):
            raise ShemError(explained(self._deck, "\n".join(said) or output, card))

    @once
    def ac(self) -> AcAnalyses:
        driven = [card.keyword for card in self._deck.netlist.values.sources_with_ac()]
        return AcAnalyses(self.worker, self._plot("op").vectors, driven)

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
        if name not in self._probes:
            self._probes[name] = probe_of(name, self._deck.netlist)
        return self._probes[name]

    def lacks(self, name: str, vector: str, vectors: Mapping[str, np.ndarray]) -> ShemError:
        others = [each for each in vectors if each[:2] == vector[:2] and each != "v(v-sweep)"]
        advice = "Within a subcircuit, write v(x1.node) or i(x1.v1)."
        if vector.startswith("@"):
            advice = "Only the transient and DC analyses have it, and in Python it must be among the `probes`."
        elif len(others) > 8:
            advice = suggest(vector, others)
        return ShemError(f"ngspice gives no {name} for {self._deck.netlist.path}. {advice}")
