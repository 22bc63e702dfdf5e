"""The sections that a file of equations and a file for a netlist share. Does not load JAX."""

from shem.circuit.description import Goals, InputSpec, ParameterSpec
from shem.circuit.scope import INPUT, PARAMETER, Scope
from shem.circuit.sections.goals import GoalReader
from shem.circuit.sections.parameters import check_settings, read_input, read_parameters

SECTIONS = ("parameters", "inputs", "measures", "specs", "corners", "loss")


class Parts:
    """Declares the names of the shared sections and of the `others`, which are defined between `chip` and `goals`."""

    def __init__(self, scope: Scope, **others: str) -> None:
        self._scope = scope
        self._parameters = scope.declare(scope.section("parameters").fields(), PARAMETER)
        self._inputs = scope.declare(scope.section("inputs").fields(), INPUT)
        self.others = [scope.declare(scope.section(section).fields(), kind) for section, kind in others.items()]
        self._goals = GoalReader(scope, self._parameters)

    def chip(self) -> tuple[dict[str, ParameterSpec], dict[str, InputSpec]]:
        scope = self._scope
        check_settings(scope, self._parameters, self._inputs)
        parameters = read_parameters(scope, self._parameters, self._goals.varying())
        return parameters, {name: read_input(scope, name, entry) for name, entry in self._inputs.items()}

    def goals(self, parameters: dict[str, ParameterSpec]) -> Goals:
        return self._goals.read(parameters)


def read_parts(scope: Scope) -> tuple[dict[str, ParameterSpec], dict[str, InputSpec], Goals]:
    parts = Parts(scope)
    parameters, inputs = parts.chip()
    return parameters, inputs, parts.goals(parameters)
