"""A system as the stepping engine sees it: time in units of the run's span, and one vector of states in their sizes."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, Bool, Float, PyTree

from shem.engines.ode.equations.equation import Equation
from shem.engines.ode.equations.formula import Formula, Held, joined
from shem.engines.ode.equations.online import OnlineMeasure
from shem.engines.ode.linalg.jacobian import Jacobian, jacobian_for
from shem.errors import ShemError
from shem.jaxpr.traced import Depends, Operation, TracedFunction
from shem.model.draws import Draw


class ChipConstants(NamedTuple):
    """One sample, with all that its simulation computes only once."""

    p: Any
    u: Any
    draw: Draw
    invariants: list[list[Array]]  # for each formula
    sources: list[list[Array]]  # each one's corners, and its period if it has one
    clocks: list[list[Array]]  # the same
    online_states: list[list[Array]]  # each watch's arguments


def _is_opaque(operation: Operation) -> bool:
    calls = operation.name != "corners" and (
        any(jaxprs_in_params(operation.equation.params)) or "callback" in operation.name
    )
    return calls and operation.name != "scatter-add"


class Dynamics:
    """`p` and `u` are the shapes of one sample's parameters and input. A *moment* is a time over the span.

    The `online_measures` follow each run. They read earlier measures from `p`, under the keys `earlier`. Whatever is
    `measured`
    runs in the stepping engine.
    """

    def __init__(
        self,
        equation: Equation,
        p: Any,
        u: Any,
        online_measures: Sequence[OnlineMeasure] = (),
        earlier: Sequence[str] = (),
        measured: bool = False,
    ) -> None:
        self.chip_shapes = (p, u)
        self.online_measures, self.earlier, self.measured = online_measures, earlier, measured
        self.equation, self.system = equation, (system := equation.system)
        self.span = float(system.readout.max())
        self.shapes = x = jax.eval_shape(system.initial, p, u)
        self.count = sum(leaf.size for leaf in jax.tree.leaves(x))
        self.balanced = system.balanced(x)
        t = jax.ShapeDtypeStruct((), jnp.result_type(float))
        p = p | dict.fromkeys(earlier, t)
        self._conditional = [event for event in system.events if event.when is not None]
        self._drift = Formula(system.drift, (t, x, p, u), system.switches)
        self._when = Formula(self._conditions, (t, x, p, u), of_states=True)
        self.formulas = [self._drift, self._when]
        if equation.processes:
            strengths, dw = (jax.ShapeDtypeStruct((n,), t.dtype) for n in (len(system.noise), equation.processes))
            self.formulas.append(Formula(self._kick, (t, x, strengths, dw, p, u), system.switches))
        if online_measures:
            self.formulas.append(Formula(self._terms, (t, x, p, u), of_states=True))
        ends = np.cumsum([formula.size for formula in self.formulas]).tolist()
        self.places = [slice(end - formula.size, end) for end, formula in zip(ends, self.formulas, strict=True)]
        self.switches = ends[-1]

    def _terms(self, *point: Any) -> list[list[Array]]:
        return [measure.terms(*self.system.seen(*point)) for measure in self.online_measures]

    def _kick(self, t: Array, x: PyTree, strengths: Array, dw: Array, p: Any, u: Any) -> PyTree:
        return self.system.kick(t, x, p, u, strengths, dw)

    def _conditions(self, t: Array, x: PyTree, p: Any, u: Any) -> list[Array]:
        found = [jnp.asarray(event.when(*self.system.seen(t, x, p, u))) for event in self._conditional if event.when]
        if any(each.dtype != bool for each in found):
            raise ShemError("An event's `when` must be a condition, such as x > 1, and not a number.")
        return found

    @property
    def has_breakpoints(self) -> bool:
        clocked = len(self._conditional) < len(self.system.events)
        return clocked or self.system.breakpoints is not None or any(each.has_sources for each in self.formulas)

    @property
    def jumps(self) -> bool:
        """Whether anything has to be done between two steps."""
        return bool(self.switches or self.system.events or self.balanced.any())

    @cached_property
    def hides_features(self) -> bool:
        """Whether the time passes through something that pacing cannot see into, such as a table or a loop."""
        return (
            any(
                formula.traced.depends_of(operation.inputs) & Depends.TIME and _is_opaque(operation)
                for formula in self.formulas
                for operation in formula.traced.operations
            )
            and self.system.breakpoints is None
        )

    @cached_property
    def jacobian(self) -> Jacobian:
        """How the stiff solver takes that of `rate`."""
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.shapes)]
        kick = self.formulas[2].traced if self.equation.multiplicative else None
        return jacobian_for(self.balanced, self._drift.traced, kick, shapes)

    @cached_property
    def fixed_breakpoints(self) -> np.ndarray | None:
        """The declared breakpoints, if they are the same on every chip."""
        listed = self.system.breakpoints or (lambda p, u: ())
        traced = TracedFunction(lambda p, u: jnp.asarray(listed(p, u), float), self.chip_shapes, [Depends.CHIP] * 2)
        if traced.depends_of(traced.results):
            return None
        with jax.ensure_compile_time_eval():
            return np.ravel(traced.run(traced.results, {}, Operation.plain)[0])

    @cached_property
    def shared_breakpoints(self) -> np.ndarray:
        """The moments of the corners that all chips share, which are kept once."""
        lists = [corners for formula in self.formulas for corners in formula.shared_breakpoints()]
        return np.unique(np.concatenate([np.zeros(0), *lists])) / self.span

    def chip(self, p: Any, u: Any, draw: Draw) -> ChipConstants:
        p = dict.fromkeys(self.earlier, jnp.ones(())) | p
        invariants = [formula.invariants(p, u) for formula in self.formulas]
        sources = [each for pair in zip(self.formulas, invariants, strict=True) for each in pair[0].schedules(pair[1])]
        if self.system.breakpoints is not None:
            listed = jnp.ravel(jnp.asarray(self.system.breakpoints(p, u), float))
            sources += [[jnp.sort(listed)]] if len(listed) else []
        clocks = [event.schedule(p, u) for event in self.system.events if event.when is None]

        def as_moments(schedules: list) -> list[list[Array]]:
            return [[times / self.span for times in schedule if times is not None] for schedule in schedules]

        online_states = [measure.arguments(p, u) for measure in self.online_measures]
        return ChipConstants(p, u, draw, invariants, as_moments(sources), as_moments(clocks), online_states)

    def vector(self, tree: PyTree) -> Float[Array, " states"]:
        return joined(jax.tree.leaves(tree))

    def tree(self, vector: Array) -> PyTree:
        """The system's own form of a vector of states. Any further axes stay behind each leaf's own."""
        shapes, structure = jax.tree.flatten(self.shapes)
        parts = jax.lax.split(vector, [math.prod(leaf.shape) for leaf in shapes]) if len(shapes) > 1 else [vector]
        return jax.tree.unflatten(
            structure, [part.reshape(leaf.shape + vector.shape[1:]) for part, leaf in zip(parts, shapes, strict=True)]
        )

    def held(self, number: int, held: Held) -> Held:
        """The part of `held` that belongs to one formula, in the system's own time."""
        return Held(held.anchor * self.span, None if held.modes is None else held.modes[self.places[number]])

    def rate(
        self, chip: ChipConstants, held: Held, t_norm: Array, x: Array, noise: tuple[Array, Array] | None = None
    ) -> Array:
        """The change of each state over a span, or its balance. `noise` is the strengths, and dW over a span."""
        t, state = t_norm * self.span, self.tree(x)
        drift = self._drift(chip.invariants[0], self.held(0, held), t, state)
        if noise is None:
            return self.vector(drift) * self.span

        def kick(state: PyTree, dw: Array) -> PyTree:
            return self.formulas[2](chip.invariants[2], self.held(2, held), t, state, noise[0], dw)

        return self.vector(self.equation.combine(drift, kick, state, self.span, noise[1]))

    def levels(self, chip: ChipConstants, held: Held, t_norm: Array, x: Array) -> Float[Array, " switches"]:
        t, state = t_norm * self.span, self.tree(x)
        return joined(
            [
                formula.levels(chip.invariants[number], self.held(number, held), t, state)
                for number, formula in enumerate(self.formulas)
                if formula.size
            ]
        )

    def modes(self, levels: Array) -> Float[Array, " switches"]:
        return joined([formula.modes(levels[place]) for formula, place in self._switching()])

    def bounds(self, modes: Array) -> tuple[Array, Array]:
        pairs = [formula.bounds(modes[place]) for formula, place in self._switching()]
        return joined([low for low, _ in pairs]), joined([high for _, high in pairs])

    def _switching(self) -> list[tuple[Formula, slice]]:
        return [(formula, place) for formula, place in zip(self.formulas, self.places, strict=True) if formula.size]

    def conditions(self, chip: ChipConstants, held: Held, t_norm: Array, x: Array) -> list[Bool[Array, "..."]]:
        """Of the events that have one."""
        results = self._when.traced.results
        return self._when.values(results, chip.invariants[1], self.held(1, held), t_norm * self.span, self.tree(x))

    def terms(self, measure: int, chip: ChipConstants, held: Held, t_norm: Array, x: Array) -> list[Array]:
        """What the watch of this number reads."""
        number = len(self.formulas) - 1
        formula = self.formulas[number]
        results = jax.tree.unflatten(formula.traced.structure, formula.traced.results)[measure]
        return formula.values(
            results, chip.invariants[number], self.held(number, held), t_norm * self.span, self.tree(x)
        )
