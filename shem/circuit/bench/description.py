"""A circuit file that names netlists, parsed and checked. Does not load JAX."""

from dataclasses import dataclass, field
from pathlib import Path

from shem.circuit.description import CircuitFile
from shem.engines.spice.netlist.bench import Bench, Corner


@dataclass
class BenchUse:
    """What the file reads of a bench: its probes, its results, and the kinds of analysis that those come from."""

    probes: dict[str, None] = field(default_factory=dict)
    results: dict[str, None] = field(default_factory=dict)
    kinds: set[str] = field(default_factory=set)


@dataclass(frozen=True, kw_only=True)
class NetlistCircuit(CircuitFile):
    """A file for a netlist, or for several benches."""

    benches: dict[str, Bench]
    timeout: float | None
    corners: dict[str, Corner]
    sets: dict[str, str]  # the parameter or input for each name of the netlist that is set
    probes: tuple[str, ...]
    meas: dict[str, str]  # the result behind each name that stands for one
    osdi: tuple[Path, ...] = ()
    measured_in: dict[str, str] = field(default_factory=dict)  # the bench of each measure that has one
    uses: dict[str, BenchUse] = field(default_factory=dict)

    def needed_by(self, wanted: set[str]) -> set[str]:
        """Return these names, and the parameters of which they are made."""
        found = set(wanted)
        for name in reversed(self.parameters):
            if name in found:
                found |= self.parameters[name].needs
        return found
