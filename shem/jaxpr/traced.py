"""A traced function as a flat list of operations, which knows what each value depends on."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntFlag
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from shem.jaxpr.batching import bind

Known = dict[int, Any]  # values, by their numbers


class Depends(IntFlag):
    NOTHING = 0
    CHIP = 1  # its parameters and inputs
    TIME = 2
    STATE = 4
    NOISE = 8
    VARYING = TIME | STATE | NOISE


class Operation(NamedTuple):
    name: str  # of the primitive, or "corners" for a source that looks up its segment
    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def plain(self, operands: Sequence[Any]) -> list[Any]:
        return bind(self.equation, operands)


class TracedFunction:
    """`function` on the shapes of its `arguments`, each of which stands for one of the `roles`."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any], roles: Sequence[Depends]) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.structure = jax.tree.structure(shapes)
        self.constants: Known = {}
        self.depends: dict[int, Depends] = {}
        self.operations: list[Operation] = []
        self._numbers = itertools.count()
        self.arguments = [
            [self._new(role) for _ in jax.tree.leaves(argument)]
            for argument, role in zip(arguments, roles, strict=True)
        ]
        self._times = {number for number, role in self.depends.items() if role == Depends.TIME}
        self.results = self._inline(traced, [number for numbers in self.arguments for number in numbers])
        self.operations = self.needed(self.results, effects=True)

    def _new(self, depends: Depends) -> int:
        number = next(self._numbers)
        self.depends[number] = depends
        return number

    def _constant(self, value: Any) -> int:
        number = self._new(Depends.CHIP if isinstance(value, jax.core.Tracer) else Depends.NOTHING)
        self.constants[number] = value
        return number

    def _inline(self, traced: ClosedJaxpr, arguments: Sequence[int]) -> list[int]:
        numbers = dict(zip(traced.jaxpr.constvars, map(self._constant, traced.consts), strict=True))
        numbers.update(zip(traced.jaxpr.invars, arguments, strict=True))

        def number_of(variable: Any) -> int:
            return self._constant(variable.val) if isinstance(variable, Literal) else numbers[variable]

        for equation in traced.jaxpr.eqns:
            inputs, name = tuple(map(number_of, equation.invars)), equation.primitive.name
            if name == "jit" and self._is_source(equation, inputs):
                name = "corners"
            if name == "jit":
                outputs = self._inline(equation.params["jaxpr"], inputs)
            else:
                depends = self.depends_of(inputs) | (Depends.STATE if equation.effects else Depends.NOTHING)
                outputs = [self._new(depends) for _ in equation.outvars]
                self.operations.append(Operation(name, equation, inputs, tuple(outputs)))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return [number_of(variable) for variable in traced.jaxpr.outvars]

    def _is_source(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> bool:
        """A source of any other time than the run's own takes the plain path."""
        if equation.params["name"] != "breakpoints_passed":
            return False
        return inputs[0] in self._times and not self.depends_of(inputs[1:]) & Depends.VARYING

    def depends_of(self, numbers: Iterable[int]) -> Depends:
        found = Depends.NOTHING
        for number in numbers:
            found |= self.depends[number]
        return found

    def needed(self, targets: Iterable[int], given: Iterable[int] = (), effects: bool = False) -> list[Operation]:
        """The operations that lead from the `given` values to the `targets`, and those with side `effects`."""
        known = set(given)
        wanted, kept = set(targets) - known, []
        for operation in reversed(self.operations):
            if wanted.intersection(operation.outputs) or (effects and operation.equation.effects):
                wanted |= set(operation.inputs) - known
                kept.append(operation)
        return kept[::-1]

    def run(
        self,
        targets: Sequence[int],
        known: Known,
        apply: Callable[[Operation, list[Any]], Sequence[Any]],
        effects: bool = False,
    ) -> list[Any]:
        """The `targets`, where `apply(operation, operands)` gives each operation's results."""
        values = self.constants | known
        for operation in self.needed(targets, known, effects):
            results = apply(operation, [values[number] for number in operation.inputs])
            values.update(zip(operation.outputs, results, strict=True))
        return [values[number] for number in targets]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, also those within loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)
