"""A traced function as a flat list of operations, which knows what each value depends on."""

import functools
import operator
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from enum import IntFlag
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from shem.jaxpr.interpreter import bind, interpret

SOURCE = "breakpoints_passed"  # the jitted function by which a source, such as a pulse, looks up its segment


class Depends(IntFlag):
    """What a value is computed from."""

    NOTHING = 0
    CHIP = 1  # its parameters and inputs
    TIME = 2
    STATE = 4
    NOISE = 8
    VARYING = TIME | STATE | NOISE


class Operation(NamedTuple):
    """One primitive, with the numbers that its operands and results have in a `TracedFunction`."""

    name: str  # of the primitive, or SOURCE
    equation: JaxprEqn
    inputs: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def input_types(self) -> list[ShapedArray]:
        return [variable.aval for variable in self.equation.invars]  # type: ignore[misc]

    @property
    def output_types(self) -> list[ShapedArray]:
        return [variable.aval for variable in self.equation.outvars]  # type: ignore[misc]

    @property
    def has_effects(self) -> bool:
        """Whether it does more than give results, as printing does."""
        return bool(self.equation.effects)

    @property
    def is_opaque(self) -> bool:
        """Whether it hides other operations, as a loop, a branch or a call into Python does."""
        has_body = self.name not in (SOURCE, "scatter-add") and any(jaxprs_in_params(self.params))
        return has_body or "callback" in self.name

    def bind(self, operands: Sequence[ArrayLike]) -> list[Array]:
        """Return its results on these operands."""
        return bind(self.equation, operands)


class TracedFunction:
    """`function`, traced on the shapes of its `arguments`, with calls of jitted functions inlined.

    Each argument has one of the `roles`. Each value has a number: `arguments` lists those of each argument's leaves,
    `results` those of the result's leaves, and `depends[number]` is the union of the roles that went into a value.
    """

    def __init__(self, function: Callable[..., PyTree], arguments: Sequence[PyTree], roles: Sequence[Depends]) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.structure = jax.tree.structure(shapes)
        self.constants: dict[int, Array] = {}
        self.depends: list[Depends] = []
        self.operations: list[Operation] = []
        self.arguments = [
            [self._new(role) for _ in jax.tree.leaves(argument)]
            for argument, role in zip(arguments, roles, strict=True)
        ]
        self._times = {number for number, role in enumerate(self.depends) if role == Depends.TIME}
        self.results = interpret(traced, jax.tree.leaves(self.arguments), self._constant, self._record)
        self.operations = self._needed(self.results, (), effects=True)

    def _new(self, depends: Depends) -> int:
        self.depends.append(depends)
        return len(self.depends) - 1

    def _constant(self, value: Array) -> int:
        number = self._new(Depends.CHIP if isinstance(value, jax.core.Tracer) else Depends.NOTHING)
        self.constants[number] = value
        return number

    def _record(self, equation: JaxprEqn, inputs: list[int]) -> list[int]:
        name = equation.primitive.name
        if name == "jit":
            # A source of any other time than the run's own is inlined like any function.
            if equation.params["name"] != SOURCE or inputs[0] not in self._times or self.varies_with(inputs[1:]):
                return interpret(equation.params["jaxpr"], inputs, self._constant, self._record)
            name = SOURCE
        depends = self.depends_of(inputs) | (Depends.STATE if equation.effects else Depends.NOTHING)
        outputs = [self._new(depends) for _ in equation.outvars]
        self.operations.append(Operation(name, equation, tuple(inputs), tuple(outputs)))
        return outputs

    def _needed(self, targets: Iterable[int], given: Iterable[int], effects: bool) -> list[Operation]:
        """Return the operations that lead from the `given` values to the `targets`, and any with `effects`."""
        known = set(given)
        wanted, kept = set(targets) - known, []
        for operation in reversed(self.operations):
            if wanted.intersection(operation.outputs) or (effects and operation.has_effects):
                wanted |= set(operation.inputs) - known
                kept.append(operation)
        return kept[::-1]

    def leading_to(self, targets: Iterable[int]) -> list[Operation]:
        """Return the operations on which the `targets` depend, in their order."""
        return self._needed(targets, (), effects=False)

    def depends_of(self, numbers: Iterable[int]) -> Depends:
        """Return all that these values depend on."""
        return functools.reduce(operator.or_, (self.depends[number] for number in numbers), Depends.NOTHING)

    def varies_with(self, numbers: Iterable[int]) -> Depends:
        """Return which of the time, the state and the noise these values depend on."""
        return self.depends_of(numbers) & Depends.VARYING

    @functools.cached_property
    def invariants(self) -> list[int]:
        """The values that depend on the chip alone, and that are results or operands of something that varies."""
        varying = [each for each in self.operations if each.has_effects or self.varies_with(each.inputs)]
        used = [number for operation in varying for number in operation.inputs] + self.results
        return [number for number in dict.fromkeys(used) if self.depends[number] == Depends.CHIP]

    def numbered(self, arguments: Sequence[PyTree], first: int = 0) -> dict[int, PyTree]:
        """Return the leaves of consecutive `arguments`, from the position `first` on, by their numbers."""
        numbers = jax.tree.leaves(self.arguments[first:][: len(arguments)])
        return dict(zip(numbers, jax.tree.leaves(arguments), strict=True))

    def run(
        self,
        targets: Sequence[int],
        known: dict[int, Any],
        apply: Callable[[Operation, list], Sequence] = Operation.bind,
        effects: bool = False,
    ) -> list:
        """Compute the `targets` from the `known` values, where `apply(operation, operands)` gives each result.

        Operations that no target needs are left out. With `effects`, those that have side effects stay.
        """
        values = self.constants | known
        for operation in self._needed(targets, known, effects):
            results = apply(operation, [values[number] for number in operation.inputs])
            values.update(zip(operation.outputs, results, strict=True))
        return [values[number] for number in targets]

    def constant_values(self, numbers: Sequence[int]) -> list[np.ndarray]:
        """Compute values that depend on nothing, even while another function is being traced."""
        with jax.ensure_compile_time_eval():
            return [np.asarray(value) for value in self.run(numbers, {})]


def nested_operations(traced: ClosedJaxpr | Jaxpr, skip: Container[str] = ()) -> Iterator[Operation]:
    """Yield every operation, also those within loops, branches and calls, but none within the primitives to `skip`."""
    for equation in traced.eqns:
        yield Operation(equation.primitive.name, equation)
        if equation.primitive.name not in skip:
            for inner in jaxprs_in_params(equation.params):
                yield from nested_operations(inner, skip)


def fingerprint(traced: ClosedJaxpr) -> tuple:
    """Return a key that is equal for functions with the same operations and constants."""
    return str(traced), *((np.shape(each), np.asarray(each).tobytes()) for each in traced.consts)
