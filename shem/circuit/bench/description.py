"""A circuit file that names a netlist, parsed and checked. Does not load JAX."""

from dataclasses import dataclass

from shem.circuit.description import Goals, InputSpec, ParameterSpec
from shem.circuit.expressions.tree import Expression, names
from shem.engines.spice.netlist.bench import Bench, Corner


@dataclass(frozen=True)
class NetlistCircuit:
    """`sets` has the parameter or input for each name of the netlist that is set, and `meas` the result for a name."""

    file: str
    bench: Bench
    timeout: float | None
    parameters: dict[str, ParameterSpec]
    inputs: dict[str, InputSpec]
    signals: dict[str, Expression]
    goals: Goals
    corners: dict[str, Corner]
    sets: dict[str, str]
    probes: tuple[str, ...]
    meas: dict[str, str]
    notes: list[str]
    warnings: list[str]

    @property
    def trainables(self) -> list[str]:
        return [name for name, spec in self.parameters.items() if spec.value is None and spec.trim is None]

    def reached(self, *expressions: Expression) -> set[str]:
        """The names that these expressions use, also by way of signals."""
        found = names(*expressions)
        for name in reversed(self.signals):
            found |= names(self.signals[name]) if name in found else set()
        return found

    def needed_by(self, wanted: set[str]) -> set[str]:
        """These names, and the parameters of which they are made."""
        found = set(wanted)
        for name in reversed(self.parameters):
            found |= self.parameters[name].needs if name in found else set()
        return found
