"""The deck for each corner and each strength of the netlist's own mismatch."""

from collections.abc import Sequence

from shem.engines.spice.netlist.analyses import with_their_needs
from shem.engines.spice.netlist.bench import Corner, own_temperature
from shem.engines.spice.netlist.deck import ALL, SPREAD, TEMPERATURE, Deck, deck_of
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.system import NetlistSystem
from shem.errors import ShemError, suggest


class Decks:
    """The decks of a system's corners. `names` are the values that each chip sets.

    Corners that differ only in values or temperature share a deck, and so share workers.
    """

    def __init__(self, system: NetlistSystem, corners: Sequence[str], names: Sequence[str]) -> None:
        if unknown := [name for name in system.corners if name not in corners]:
            name = unknown[0]
            raise ShemError(f"The netlist has the corner '{name}', which the task lacks. {suggest(name, corners)}")
        self._system, self._names = system, names
        self._corners = [system.corners.get(name, Corner()) for name in corners] or [Corner()]
        self.netlists = [system.bench.at(corner) for corner in self._corners]
        self._with_temperature = {
            netlist for netlist, each in zip(self.netlists, self._corners, strict=True) if each.temp is not None
        }
        self._decks: dict[tuple, Deck] = {}
        for corner, netlist in zip(corners, self.netlists, strict=False):
            for name in [*names, *system.meas]:
                if name not in (netlist.values if name in names else netlist.meas):
                    raise ShemError(
                        f"At the corner '{corner}' the netlist has no '{name}'. Define it outside the section."
                    )

    def at(self, corner: int, spread: float) -> tuple[Deck, list[float]]:
        """Return the deck, and the values of its variables that follow those of the chip."""
        netlist, temperature = self.netlists[corner], self._corners[corner].temp
        if temperature is None and netlist in self._with_temperature:
            temperature = own_temperature(netlist)
        more = {} if temperature is None else {TEMPERATURE: float(temperature)}
        more |= {SPREAD: float(spread)} if spread != 1 and netlist.randomness.draws else {}
        if (key := (netlist, *more)) not in self._decks:
            self._decks[key] = self._deck(netlist, [*self._names, *more])
        return self._decks[key], list(more.values())

    def _deck(self, netlist: Netlist, names: list[str]) -> Deck:
        system = self._system
        vectors = [vector for probe in system.probes.values() for vector in probe if vector]
        if system.keeps_all:
            vectors.append(ALL)
        return deck_of(netlist, names, vectors, with_their_needs(system.meas, netlist.meas))
