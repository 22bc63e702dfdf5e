"""One of a system's functions, as the stepping engine needs it: with its sources and switches held within a step."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shem.engines.ode.equations import switches
from shem.jaxpr.safe_derivatives import SafeDerivatives
from shem.jaxpr.traced import Depends, Known, Operation, TracedFunction

_FEW_CORNERS = 16


class Held(NamedTuple):
    """Sources keep the segment that they have at the time `anchor`.

    Switches keep their `modes`, unless that is None.
    """

    anchor: Array
    modes: Float[Array, " switches"] | None


class Switch(NamedTuple):
    operation: Operation
    kind: switches.Kind
    place: slice  # among the formula's modes
    shape: tuple[int, ...]


def joined(parts: Sequence[Any]) -> Array:
    """One vector of all their elements."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts]) if parts else jnp.zeros(0)


def _in_domain(operation: Operation, operands: list[Any]) -> list[Any]:
    if operation.name not in ("sqrt", "rsqrt", "log", "pow") or jnp.iscomplexobj(operands[0]):
        return operands
    base, outside = operands[0], operands[0] < 0
    if operation.name == "pow":
        outside &= operands[1] != jnp.round(operands[1])
    edge = jnp.finfo(jnp.result_type(base)).tiny if operation.name in ("rsqrt", "log") else 0
    return [jnp.where(outside, jnp.asarray(edge, jnp.result_type(base)), base), *operands[1:]]


class Formula:
    """`function(t, x, *noise, p, u)`, traced on these `shapes`.

    Comparisons and the like are switches where they depend on the time alone, and with `of_states` everywhere.
    """

    def __init__(self, function: Callable[..., Any], shapes: Sequence[Any], of_states: bool) -> None:
        roles = [Depends.TIME, Depends.STATE, *[Depends.NOISE] * (len(shapes) - 4), Depends.CHIP, Depends.CHIP]
        self.traced = traced = TracedFunction(function, shapes, roles)
        self._care = SafeDerivatives(traced)
        sources = [operation for operation in traced.operations if operation.name == "corners"]
        self._sources = [source for source in sources if not self._is_shared(source)]
        self._shared_sources = [source for source in sources if self._is_shared(source)]
        self._switches: dict[int, Switch] = {}  # by the number of the result
        self.size = 0  # the number of modes
        for operation in traced.operations:
            depends, kind = traced.depends_of(operation.inputs) & Depends.VARYING, switches.kind_of(operation)
            if kind and (depends == Depends.TIME or (of_states and depends and not depends & Depends.NOISE)):
                result: Any = operation.equation.outvars[0].aval
                place = slice(self.size, self.size + math.prod(result.shape))
                self._switches[operation.outputs[0]] = Switch(operation, kind, place, result.shape)
                self.size = place.stop
        varying = [each for each in traced.operations if self._varies(each)]
        used = [number for operation in varying for number in operation.inputs] + traced.results
        self._invariants = [number for number in dict.fromkeys(used) if traced.depends[number] == Depends.CHIP]

    def _varies(self, operation: Operation) -> bool:
        return bool(operation.equation.effects or self.traced.depends_of(operation.inputs) & Depends.VARYING)

    def _is_shared(self, source: Operation) -> bool:
        """Whether its corners are many and the same for all chips, as a measured waveform's are."""
        corners: Any = source.equation.invars[1].aval
        long_list = len(source.inputs) == 2 and corners.ndim == 1 and corners.size > _FEW_CORNERS
        return long_list and not self.traced.depends_of(source.inputs[1:])

    @property
    def has_sources(self) -> bool:
        return bool(self._sources or self._shared_sources)

    def shared_breakpoints(self) -> list[np.ndarray]:
        """Of the sources that are left out of each chip's `schedules`."""
        with jax.ensure_compile_time_eval():
            numbers = [source.inputs[1] for source in self._shared_sources]
            return [np.asarray(corners) for corners in self.traced.run(numbers, {}, Operation.plain)]

    def timed(self) -> np.ndarray:
        """For each mode, whether the time alone decides it."""
        marks = np.zeros(self.size, bool)
        for number, switch in self._switches.items():
            marks[switch.place] = not self.traced.depends[number] & Depends.STATE
        return marks

    def invariants(self, p: Any, u: Any) -> list[Array]:
        """All that it computes from a chip's parameters and input alone, and so only once."""
        numbers = [*self.traced.arguments[-2], *self.traced.arguments[-1]]
        return self.traced.run(self._invariants, dict(zip(numbers, jax.tree.leaves((p, u)), strict=True)), self._care)

    def schedules(self, invariants: list[Array]) -> list[list[Array]]:
        """Each source's corners, and its period if it has one."""
        known = dict(zip(self._invariants, invariants, strict=True))
        return [self.traced.run(source.inputs[1:], known, self._care) for source in self._sources]

    def values(
        self,
        numbers: Sequence[int],
        invariants: list[Array],
        held: Held,
        *varying: Any,
        effects: bool = False,
        lenient: bool = False,
    ) -> list[Array]:
        """Intermediate values, at as many of (t, x, *noise) as they need.

        If it is `lenient`, a root or logarithm of a negative number is that of 0.
        """
        known: Known = dict(zip(self._invariants, invariants, strict=True))
        for arguments, value in zip(self.traced.arguments, varying, strict=False):
            known.update(zip(arguments, jax.tree.leaves(value), strict=True))

        def apply(operation: Operation, operands: list[Any]) -> Sequence[Any]:
            if operation.name == "corners":
                return operation.plain([held.anchor, *jax.lax.stop_gradient(operands[1:])])
            switch = self._switches.get(operation.outputs[0]) if operation.outputs else None
            if switch is None or held.modes is None:
                return self._care(operation, _in_domain(operation, operands) if lenient else operands)
            return [switches.held_result(operation, operands, held.modes[switch.place].reshape(switch.shape))]

        return self.traced.run(numbers, known, apply, effects)

    def __call__(self, invariants: list[Array], held: Held, *varying: Any) -> Any:
        guarded = bool(self._switches and self._care.risky and held.modes is not None)
        results = self.values(self.traced.results, invariants, held, *varying, effects=True, lenient=guarded)
        if guarded:
            # A held branch is followed a little past its end, where it may have no value: where(v > 0, sqrt(v), 0). It
            # goes on from its last value there, since a jump within the step would spoil the switch's own term. What
            # has no value in the branch that is really taken stays an error.
            free = self.values(self.traced.results, invariants, held._replace(modes=None), *varying)
            results = [
                jnp.where(jnp.isnan(kept) | jnp.isnan(other), other, kept)
                for kept, other in zip(results, free, strict=True)
            ]
        return jax.tree.unflatten(self.traced.structure, results)

    def levels(self, invariants: list[Array], held: Held, t: Array, x: Any) -> Float[Array, " switches"]:
        numbers = [number for switch in self._switches.values() for number in switch.operation.inputs]
        operands = iter(self.values(numbers, invariants, held, t, x))
        return joined(
            [
                jnp.broadcast_to(switch.kind.level(*(next(operands) for _ in switch.operation.inputs)), switch.shape)
                for switch in self._switches.values()
            ]
        )

    def modes(self, levels: Array) -> Float[Array, " switches"]:
        return joined([switch.kind.mode(levels[switch.place]) for switch in self._switches.values()])

    def bounds(self, modes: Array) -> tuple[Array, Array]:
        pairs = [switch.kind.bounds(modes[switch.place]) for switch in self._switches.values()]
        return joined([low for low, _ in pairs]), joined([high for _, high in pairs])
