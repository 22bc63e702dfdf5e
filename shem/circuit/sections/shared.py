"""The sections that a file of equations and a file for a netlist share. Does not load JAX."""

from shem.circuit.description import InputSpec, ParameterSpec
from shem.circuit.expressions.tree import Expression
from shem.circuit.scope import DYNAMIC, INPUT, OF_CHIP, PARAMETER, SIGNAL, Scope, ordered
from shem.circuit.sections.goals import GoalReader
from shem.circuit.sections.parameters import check_settings, read_input, read_parameters

SECTIONS = ("parameters", "inputs", "signals", "measures", "specs", "corners", "loss")


class SharedReader:
    """Declares the shared sections' names at once, and reads those sections as it is asked.

    `others` gives the kind of name for each further section to declare. The `goals` are read last.
    """

    def __init__(self, scope: Scope, **others: str) -> None:
        self._scope, self._signals = scope, dict[str, Expression]()
        kinds = {"parameters": PARAMETER, "inputs": INPUT, "signals": SIGNAL} | others
        self.entries = {key: scope.declare(scope.section(key).fields(), kind) for key, kind in kinds.items()}
        self.goals = GoalReader(scope, self.entries["parameters"])

    def read_chip(self) -> tuple[dict[str, ParameterSpec], dict[str, InputSpec]]:
        """Read the parameters and the inputs."""
        scope, parameters, inputs = self._scope, self.entries["parameters"], self.entries["inputs"]
        check_settings(scope, parameters, inputs)
        specs = read_parameters(scope, parameters, self.goals.varying())
        return specs, {name: read_input(scope, name, entry) for name, entry in inputs.items()}

    def read_signals(self, only_fixed: bool = False) -> dict[str, Expression]:
        """Read the signals, each after those that it uses; or only those that do not change within a run."""
        scope, entries, signals = self._scope, self.entries["signals"], self._signals
        needs = {name: scope.mentions(entry) for name, entry in entries.items()}
        order = ordered(needs, entries)
        for name in order:
            if all(scope.kinds.get(used) in OF_CHIP or used in scope.fixed for used in needs[name]):
                scope.fixed.add(name)
            if name not in signals and (name in scope.fixed or not only_fixed):
                term = scope.term(entries[name], DYNAMIC)
                scope.define(name, term.shape, is_condition=term.is_condition)
                signals[name] = term.expression
        return {name: signals[name] for name in order if name in signals}
