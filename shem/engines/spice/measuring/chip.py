"""One chip in all the benches of a design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from shem.engines.spice.measuring.simulation import ChipSimulation
from shem.engines.spice.netlist.bench import result_owner
from shem.engines.spice.netlist.reader import Netlist


@dataclass
class Chip:
    """A chip whose benches are each simulated when a measure first reads them, by `simulate`.

    `measured_in` names the bench of each measure that is not taken in the first. A result is known by its name, in the
    present measure's bench or in the only one that has it, and always as "BENCH.NAME".
    """

    netlists: Mapping[str, Netlist]
    measured_in: Mapping[str, str]
    simulate: Callable[[str], ChipSimulation]
    simulated: dict[str, ChipSimulation] = field(default_factory=dict)
    _present: str | None = None

    def in_bench(self, bench: str) -> ChipSimulation:
        if bench not in self.simulated:
            self.simulated[bench] = self.simulate(bench)
        return self.simulated[bench]

    def turn_to(self, measure: str) -> str:
        """Make this measure's bench the `present` one, and return its name."""
        self._present = self.measured_in.get(measure)
        return self.measured_in.get(measure, next(iter(self.netlists)))

    @property
    def present(self) -> ChipSimulation:
        return self.in_bench(next(iter(self.netlists)) if self._present is None else self._present)

    def result_names(self) -> list[str]:
        return [name for netlist in self.netlists.values() for name in netlist.results]

    def has_meas(self, name: str) -> bool:
        owner = result_owner(self.netlists, name, self._present)
        return owner is not None and self.in_bench(owner[0]).has_meas(owner[1])

    def meas(self, name: str) -> float:
        bench, own = result_owner(self.netlists, name, self._present) or ("", name)
        return self.in_bench(bench).meas(own)

    def finish(self) -> None:
        """Simulate the first bench if none was needed, so that a chip that cannot be simulated still fails."""
        for simulation in list(self.simulated.values()) or [self.in_bench(next(iter(self.netlists)))]:
            simulation.finish()
