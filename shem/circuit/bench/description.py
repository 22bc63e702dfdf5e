"""A circuit file that names a netlist, parsed and checked. Does not load JAX."""

from dataclasses import dataclass, field

from shem.circuit.description import CircuitFile
from shem.engines.spice.netlist.bench import Bench, Corner


@dataclass(frozen=True, kw_only=True)
class NetlistCircuit(CircuitFile):
    """A file for a netlist."""

    bench: Bench
    timeout: float | None
    corners: dict[str, Corner]
    sets: dict[str, str]  # the parameter or input for each name of the netlist that is set
    probes: tuple[str, ...]
    meas: dict[str, str] = field(default_factory=dict)  # the .meas result behind each name that is used

    def needed_by(self, wanted: set[str]) -> set[str]:
        """Return these names, and the parameters of which they are made."""
        found = set(wanted)
        for name in reversed(self.parameters):
            if name in found:
                found |= self.parameters[name].needs
        return found
