"""One bench's deck at each corner, and the jobs of some chips in it."""

from collections.abc import Mapping, Sequence

import numpy as np

from shem.engines.spice.chips import ChipBatch
from shem.engines.spice.netlist.analyses import with_their_needs
from shem.engines.spice.netlist.bench import Corner, own_temperature
from shem.engines.spice.netlist.deck import ALL, SPREAD, TEMPERATURE, Deck, deck_of
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.normals import SOURCE, distributed, standard_normals
from shem.engines.spice.pool import Job
from shem.engines.spice.system import NetlistSystem
from shem.errors import ShemError, suggest
from shem.model.flaws import Flaws


class Decks:
    """The decks of a `bench` at the system's corners. `settable` has the parameter or input for each value that is set.

    Corners that differ only in values or temperature share a deck, and so share workers.
    """

    def __init__(self, system: NetlistSystem, bench: str, corners: Sequence[str], settable: Mapping[str, str]) -> None:
        if unknown := [name for name in system.corners if name not in corners]:
            name = unknown[0]
            raise ShemError(f"The netlist has the corner '{name}', which the task lacks. {suggest(name, corners)}")
        self._system, self._reading, own = system, system.readings[bench], system.benches[bench]
        self.settable = {name: setter for name, setter in settable.items() if name in own.netlist.values}
        self._corners = [system.corners.get(name, Corner()) for name in corners] or [Corner()]
        self.netlists = [own.at(corner) for corner in self._corners]
        self._with_temperature = {
            netlist for netlist, each in zip(self.netlists, self._corners, strict=True) if each.temp is not None
        }
        self._decks: dict[tuple, Deck] = {}
        for corner, netlist in zip(corners, self.netlists, strict=False):
            lacking = [name for name in self.settable if name not in netlist.values]
            if lacking := lacking + [name for name in self._reading.results if not netlist.has_result(name)]:
                raise ShemError(
                    f"At the corner '{corner}' the netlist has no '{lacking[0]}'. Define it outside the section."
                )

    def at(self, corner: int, spread: float = 1.0) -> tuple[Deck, list[float]]:
        """Return the deck, and the values of its variables that follow those of the chip, but for its draws."""
        netlist, temperature = self.netlists[corner], self._corners[corner].temp
        if temperature is None and netlist in self._with_temperature:
            temperature = own_temperature(netlist)
        more = {} if temperature is None else {TEMPERATURE: float(temperature)}
        more |= {SPREAD: float(spread)} if self._system.seeded and spread != 1 and netlist.randomness.draws else {}
        if (key := (netlist, *more)) not in self._decks:
            self._decks[key] = self._deck(netlist, [*self.settable, *more])
        return self._decks[key], list(more.values())

    def _deck(self, netlist: Netlist, names: list[str]) -> Deck:
        system, reading = self._system, self._reading
        vectors = [vector for probe in reading.probes.values() for vector in probe if vector]
        if system.keeps_all:
            vectors.append(ALL)
        meas = with_their_needs(netlist.dot_results(reading.results), netlist.meas)
        return deck_of(netlist, names, vectors, meas, seeded=system.seeded, compiled_models=system.osdi)

    def jobs(self, batch: ChipBatch, flaws: Flaws) -> list[Job]:
        """Return the job of each chip."""
        spread = (flaws.mismatch or 0.0) if flaws.sources is None or SOURCE in flaws.sources else 0.0
        own = np.array([batch.named[name] for name in self.settable.values()], float).T.reshape(len(batch.seeds), -1)
        jobs: dict[int, Job] = {}
        for corner in np.unique(batch.corners).tolist():
            (deck, more), rows = self.at(corner, spread), np.flatnonzero(batch.corners == corner)
            given = {name: values[rows] for name, values in batch.normals.items()}
            draws = spread * distributed(deck.draws, standard_normals(deck.draws, batch.keys[rows], given)) + 0.0
            values = np.hstack([own[rows], np.tile(more, (len(rows), 1)), draws]).tolist()
            randomness = deck.netlist.randomness
            noisy = bool(flaws.noise) and "trnoise" in randomness.sources
            random = noisy or "trrandom" in randomness.sources or deck.netlist.script.draws is not None
            random |= deck.seeded and spread != 0 and randomness.draws
            for row, each in zip(rows.tolist(), values, strict=True):
                jobs[row] = Job(deck, each, int(batch.seeds[row]) if random else 1, noisy)
        return [jobs[row] for row in range(len(jobs))]
