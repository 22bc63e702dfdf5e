"""A system as the adaptive loop sees it: one vector of states, in normalised time, with its switches and sources."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from shem.engines.ode.equations.equation import Equation
from shem.engines.ode.equations.formula import Formula, Held, Schedule, joined, joined_columns
from shem.engines.ode.equations.online import OnlineMeasure
from shem.engines.ode.linalg.jacobian import Jacobian, jacobian_for
from shem.errors import ShemError
from shem.jaxpr.traced import Depends, TracedFunction
from shem.model.draws import Draw


class ChipConstants(NamedTuple):
    """One sample, with all that its simulation computes only once."""

    p: PyTree
    u: PyTree
    draw: Draw
    invariants: list[list[Array]]  # for each formula
    sources: list[Schedule]  # in normalised time, with those of the measures last
    clocks: list[Schedule]
    measure_arguments: list[list[Array]]  # for each online measure


class Noise(NamedTuple):
    """The white noise within one step."""

    strengths: Array  # of each term
    rate: Array  # dW / dt_norm of each Wiener process


class Dynamics:
    """An equation's traced formulas: the drift, the events' conditions, the diffusion term and the measures' terms.

    `p` and `u` are the shapes of one sample's parameters and input. The `online_measures` follow each run, and read
    earlier measures from `p`, under the keys `earlier`. A system that is `measured` always runs in the adaptive loop.

    The normalised time `t_norm` is the time over the `span`, which ends at the last readout. The `count` states are one
    vector `x`, and the modes of all formulas' `switches` are another.
    """

    def __init__(
        self,
        equation: Equation,
        p: PyTree,
        u: PyTree,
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
            self._diffusion = Formula(self._diffusion_term, (t, x, strengths, dw, p, u), system.switches)
            self.formulas.append(self._diffusion)
        self._system_formulas = list(self.formulas)
        self.measure_formula: Formula | None = None
        if online_measures:
            self.measure_formula = Formula(self._measure_terms, (t, x, p, u), of_states=True)
            self.formulas.append(self.measure_formula)
        ends = np.cumsum([formula.size for formula in self.formulas]).tolist()
        self._parts = {each: slice(end - each.size, end) for end, each in zip(ends, self.formulas, strict=True)}
        self._switching = {formula: part for formula, part in self._parts.items() if formula.size}
        self.switches = ends[-1]

    def _measure_terms(self, *point: PyTree) -> list[list[Array]]:
        return [measure.terms(*self.system.seen(*point)) for measure in self.online_measures]

    def _diffusion_term(self, t: Array, x: PyTree, strengths: Array, dw: Array, p: PyTree, u: PyTree) -> PyTree:
        return self.system.diffusion(t, x, p, u, strengths, dw)

    def _conditions(self, t: Array, x: PyTree, p: PyTree, u: PyTree) -> list[Array]:
        found = [jnp.asarray(event.when(*self.system.seen(t, x, p, u))) for event in self._conditional if event.when]
        if any(each.dtype != bool for each in found):
            raise ShemError("An event's `when` must be a condition, such as x > 1, and not a number.")
        return found

    @property
    def system_has_breakpoints(self) -> bool:
        """Whether the system has a source, a clock or a declared breakpoint."""
        clocked = len(self._conditional) < len(self.system.events)
        return clocked or self.system.breakpoints is not None or any(each.has_sources for each in self._system_formulas)

    @property
    def has_breakpoints(self) -> bool:
        """Whether the system or a measure has any."""
        return self.system_has_breakpoints or any(each.has_sources for each in self.formulas)

    @property
    def jumps(self) -> bool:
        """Whether anything has to be done between two steps."""
        return bool(self.switches or self.system.events or self.balanced.any())

    @cached_property
    def hides_features(self) -> bool:
        """Whether the time passes through something that the step limits cannot see into, such as a table or a loop."""
        return self.system.breakpoints is None and any(
            Depends.TIME in formula.traced.depends_of(operation.inputs) and operation.is_opaque
            for formula in self.formulas
            for operation in formula.traced.operations
        )

    @cached_property
    def jacobian(self) -> Jacobian:
        """How the stiff solver takes the Jacobian of `rate`."""
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.shapes)]
        diffusion = self._diffusion.traced if self.equation.multiplicative else None
        return jacobian_for(self.balanced, self._drift.traced, diffusion, shapes)

    @cached_property
    def fixed_breakpoints(self) -> np.ndarray | None:
        """The declared breakpoints, if they are the same on every chip."""
        listed = self.system.breakpoints or (lambda p, u: ())
        traced = TracedFunction(lambda p, u: jnp.asarray(listed(p, u), float), self.chip_shapes, [Depends.CHIP] * 2)
        return None if traced.depends_of(traced.results) else np.ravel(traced.constant_values(traced.results))

    def shared_breakpoints(self, with_measures: bool) -> np.ndarray:
        """The normalised times of the breakpoints that all chips share, which are kept once."""
        formulas = self.formulas if with_measures else self._system_formulas
        lists = [times for formula in formulas for times in formula.shared_breakpoints]
        return np.unique(np.concatenate([np.zeros(0), *lists])) / self.span

    def system_sources(self, chip: ChipConstants) -> list[Schedule]:
        """Return a chip's sources, without those of the measures."""
        of_measures = len(self.measure_formula.own_sources) if self.measure_formula else 0
        return chip.sources[: len(chip.sources) - of_measures]

    def chip(self, p: PyTree, u: PyTree, draw: Draw) -> ChipConstants:
        """Return all that the simulation of one sample computes only once."""
        p = dict.fromkeys(self.earlier, jnp.ones(())) | p
        invariants = [formula.invariants(p, u) for formula in self.formulas]
        sources = [each for f, own in zip(self.formulas, invariants, strict=True) for each in f.schedules(own)]
        if self.system.breakpoints is not None:
            listed = jnp.ravel(jnp.asarray(self.system.breakpoints(p, u), float))
            if len(listed):
                sources.insert(0, Schedule(jnp.sort(listed)))
        clocks = [Schedule(*event.schedule(p, u)) for event in self.system.events if event.when is None]
        arguments = [measure.arguments(p, u) for measure in self.online_measures]
        sources, clocks = jax.tree.map(lambda times: times / self.span, (sources, clocks))
        return ChipConstants(p, u, draw, invariants, sources, clocks, arguments)

    def vector(self, tree: PyTree) -> Float[Array, " states"]:
        """Return the states as one vector."""
        return joined(jax.tree.leaves(tree))

    def tree(self, vector: Array) -> PyTree:
        """Return the system's own form of a vector of states. Any further axes stay behind each leaf's own."""
        shapes, structure = jax.tree.flatten(self.shapes)
        parts = jax.lax.split(vector, [math.prod(leaf.shape) for leaf in shapes]) if len(shapes) > 1 else [vector]
        return jax.tree.unflatten(
            structure, [part.reshape(leaf.shape + vector.shape[1:]) for part, leaf in zip(parts, shapes, strict=True)]
        )

    def context(self, formula: Formula, chip: ChipConstants, held: Held) -> tuple[list[Array], Held]:
        """Return one formula's invariants, and its part of `held` in the system's own time."""
        own = Held(held.anchor * self.span, None if held.modes is None else held.modes[self._parts[formula]])
        return chip.invariants[self.formulas.index(formula)], own

    def rate(self, chip: ChipConstants, held: Held, t_norm: Array, x: Array, noise: Noise | None = None) -> Array:
        """Return dx / dt_norm. For a balanced state it is the residual of its balance, times the span."""
        t, state = t_norm * self.span, self.tree(x)
        drift = self._drift(*self.context(self._drift, chip, held), t, state)
        if noise is None:
            return self.vector(drift) * self.span

        def diffusion(state: PyTree, dw: Array) -> PyTree:
            return self._diffusion(*self.context(self._diffusion, chip, held), t, state, noise.strengths, dw)

        return self.vector(self.equation.combine(drift, diffusion, state, self.span, noise.rate))

    def levels(self, chip: ChipConstants, held: Held, t_norm: Array, x: Array) -> Float[Array, " switches"]:
        """Return the level of each switch."""
        t, state = t_norm * self.span, self.tree(x)
        return joined([formula.levels(*self.context(formula, chip, held), t, state) for formula in self._switching])

    def modes(self, levels: Array) -> Float[Array, " switches"]:
        """Return the mode that each level decides."""
        return joined([formula.modes(levels[part]) for formula, part in self._switching.items()])

    def bounds(self, modes: Array) -> tuple[Array, ...]:
        """Return the lowest and the highest level of each mode."""
        return joined_columns([formula.bounds(modes[part]) for formula, part in self._switching.items()])

    def conditions(self, chip: ChipConstants, held: Held, t_norm: Array, x: Array) -> list[Bool[Array, "..."]]:
        """Return the value of each event's condition, for the events that have one."""
        when = self._when
        return when.values(when.traced.results, *self.context(when, chip, held), t_norm * self.span, self.tree(x))

    def terms(self, measure: int, chip: ChipConstants, held: Held, t_norm: Array, x: Array) -> list[Array]:
        """Return the signals that the online measure of this number reads."""
        formula = self.measure_formula
        assert formula is not None
        results = jax.tree.unflatten(formula.traced.structure, formula.traced.results)[measure]
        return formula.values(results, *self.context(formula, chip, held), t_norm * self.span, self.tree(x))
