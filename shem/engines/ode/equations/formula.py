"""One of a system's functions, as the adaptive loop needs it: with its sources and switches held within a step."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from shem.engines.ode.equations import switches
from shem.jaxpr.safe_derivatives import SafeDerivatives
from shem.jaxpr.traced import SOURCE, Depends, Operation, TracedFunction

_FEW_BREAKPOINTS = 16


class Held(NamedTuple):
    """What stays fixed within a step, so that the equations are smooth there."""

    anchor: Array  # the time at which each source's segment is looked up
    modes: Float[Array, " switches"] | None  # None lets each switch follow its level


class Schedule(NamedTuple):
    """The breakpoints of a source, or the ticks of a clock."""

    times: Array
    period: Array | None = None  # with which they repeat


class Switch(NamedTuple):
    operation: Operation
    kind: switches.Kind
    part: slice  # of the formula's modes
    shape: tuple[int, ...]


def joined(parts: Sequence[ArrayLike]) -> Array:
    """Return one vector of all their elements."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts]) if parts else jnp.zeros(0)


def joined_columns(rows: Sequence[Sequence[ArrayLike]]) -> tuple[Array, ...]:
    """Return one vector for each column of a table of arrays."""
    return tuple(map(joined, zip(*rows, strict=True)))


def _in_domain(operation: Operation, operands: list[Array]) -> list[Array]:
    """Return the operands, with a negative argument of a root or logarithm moved to the edge of its domain."""
    if operation.name not in ("sqrt", "rsqrt", "log", "pow") or jnp.iscomplexobj(operands[0]):
        return operands
    base, outside = operands[0], operands[0] < 0
    if operation.name == "pow":
        outside &= operands[1] != jnp.round(operands[1])
    edge = jnp.finfo(jnp.result_type(base)).tiny if operation.name in ("rsqrt", "log") else 0
    return [jnp.where(outside, jnp.asarray(edge, jnp.result_type(base)), base), *operands[1:]]


class Formula:
    """`function(t, x, *noise, p, u)`, traced on these `shapes`, with its sources and switches found.

    Comparisons and the like are switches where they depend on the time alone. With `of_states`, they are also where
    they depend on the state. Times are in the system's own unit.
    """

    def __init__(self, function: Callable[..., PyTree], shapes: Sequence[PyTree], of_states: bool) -> None:
        roles = [Depends.TIME, Depends.STATE, *[Depends.NOISE] * (len(shapes) - 4), Depends.CHIP, Depends.CHIP]
        self.traced = traced = TracedFunction(function, shapes, roles)
        self._safe = SafeDerivatives(traced)
        self._sources = [operation for operation in traced.operations if operation.name == SOURCE]
        self.has_sources = bool(self._sources)
        self.own_sources = [source for source in self._sources if not self._is_shared(source)]
        self._switches: dict[int, Switch] = {}  # by the number of the result
        self.size = 0  # the number of modes
        for operation in traced.operations:
            varies, kind = traced.varies_with(operation.inputs), switches.kind_of(operation)
            if kind and (varies == Depends.TIME or (of_states and varies and Depends.NOISE not in varies)):
                (result,) = operation.output_types
                part = slice(self.size, self.size + result.size)
                self._switches[operation.outputs[0]] = Switch(operation, kind, part, result.shape)
                self.size = part.stop

    def _is_shared(self, source: Operation) -> bool:
        """Return whether its breakpoints are many and the same for all chips, as a measured waveform's are."""
        _, times, *period = source.input_types
        long_list = not period and times.ndim == 1 and times.size > _FEW_BREAKPOINTS
        return long_list and not self.traced.depends_of(source.inputs[1:])

    @cached_property
    def shared_breakpoints(self) -> list[np.ndarray]:
        """The breakpoints of the sources that are left out of each chip's `schedules`."""
        return self.traced.constant_values([source.inputs[1] for source in self._sources if self._is_shared(source)])

    def compared(self) -> list[tuple[int, ...]]:
        """Return the numbers of each switch's operands."""
        return [switch.operation.inputs for switch in self._switches.values()]

    def timed(self) -> np.ndarray:
        """Return, for each mode, whether the time alone decides it."""
        timed = np.zeros(self.size, bool)
        for number, switch in self._switches.items():
            timed[switch.part] = Depends.STATE not in self.traced.depends[number]
        return timed

    def invariants(self, p: PyTree, u: PyTree) -> list[Array]:
        """Return all that it computes from a chip's parameters and input alone, and so only once."""
        return self.traced.run(self.traced.invariants, self.traced.numbered((p, u), first=-2), self._safe)

    def schedules(self, invariants: list[Array]) -> list[Schedule]:
        """Return one chip's breakpoints, for each source that has its own."""
        known = dict(zip(self.traced.invariants, invariants, strict=True))
        return [Schedule(*self.traced.run(source.inputs[1:], known, self._safe)) for source in self.own_sources]

    def values(
        self,
        numbers: Sequence[int],
        invariants: list[Array],
        held: Held,
        *varying: PyTree,
        effects: bool = False,
        clamped: bool = False,
    ) -> list[Array]:
        """Return the traced values of these `numbers`, at as many of (t, x, *noise) as they need.

        If `clamped`, a root or logarithm of a negative number is that of 0.
        """
        known = dict(zip(self.traced.invariants, invariants, strict=True)) | self.traced.numbered(varying)

        def apply(operation: Operation, operands: list[Array]) -> list[Array]:
            if operation.name == SOURCE:
                return operation.bind([held.anchor, *jax.lax.stop_gradient(operands[1:])])
            switch = self._switches.get(operation.outputs[0]) if operation.outputs else None
            if switch is None or held.modes is None:
                return self._safe(operation, _in_domain(operation, operands) if clamped else operands)
            return [switches.held_result(operation, operands, held.modes[switch.part].reshape(switch.shape))]

        return self.traced.run(numbers, known, apply, effects)

    def __call__(self, invariants: list[Array], held: Held, *varying: PyTree) -> PyTree:
        """Return the function's result at (t, x, *noise)."""
        guarded = bool(self._switches and self._safe.risky and held.modes is not None)
        results = self.values(self.traced.results, invariants, held, *varying, effects=True, clamped=guarded)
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

    def levels(self, invariants: list[Array], held: Held, t: Array, x: PyTree) -> Float[Array, " switches"]:
        """Return the level of each switch."""
        numbers = [number for switch in self._switches.values() for number in switch.operation.inputs]
        operands = iter(self.values(numbers, invariants, held, t, x))
        return joined(
            [
                jnp.broadcast_to(switch.kind.level(*(next(operands) for _ in switch.operation.inputs)), switch.shape)
                for switch in self._switches.values()
            ]
        )

    def modes(self, levels: Array) -> Float[Array, " switches"]:
        """Return the mode that each level decides."""
        return joined([switch.kind.mode(levels[switch.part]) for switch in self._switches.values()])

    def bounds(self, modes: Array) -> tuple[Array, ...]:
        """Return the lowest and the highest level of each mode."""
        return joined_columns([switch.kind.bounds(modes[switch.part]) for switch in self._switches.values()])
