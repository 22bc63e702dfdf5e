"""Keep a step from passing over a narrow function of the states, such as an inverter's current during an edge.

The states may be so smooth that one step covers the whole feature. So where a measure or a switch reads such a
function, a step ends wherever one of its operations turns round, or is steepest. The point is found on the step's own
interpolant, as a crossing is. The function then cannot leave a level and return to it unseen.

A narrow function in the drift is missing from that interpolant too. So the step is taken again, up to the function's
top, where error control then sees it.
"""

import math
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from shem.engines.ode.adaptive.step_limits import MOST_TURNING, STEEP
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics
from shem.engines.ode.equations.formula import Formula, Held, joined
from shem.engines.ode.linalg.bracketing import Bounds, Bracket, first_exit, with_derivative
from shem.jaxpr.traced import Depends, Operation, TracedFunction

_NEAR_QUARTER = 1e-3  # of a quarter period: so close to one, a step may pass it


class Turn(NamedTuple):
    """Where an operation turns: at the zeros of `of(*operands)`, or for "quarters" at its whole numbers."""

    operands: tuple[int, ...]
    of: Callable[..., Array]
    kind: Literal["smooth", "kink", "quarters"]
    monotonic: bool
    size: int


def _turns(operation: Operation, traced: TracedFunction) -> list[Turn]:
    name, operands = operation.name, operation.inputs
    if Depends.STATE not in traced.varies_with(operands) or not operation.outputs:
        return []
    result = operation.output_types[0]
    if not jnp.issubdtype(result.dtype, jnp.floating) or result.size > MOST_TURNING:
        return []
    size = result.size
    if name in ("sin", "cos"):
        return [Turn(operands, lambda x: x / (math.pi / 2), "quarters", False, size)]
    if name in ("max", "min"):
        return [Turn(operands, jnp.subtract, "kink", not all(traced.varies_with([each]) for each in operands), size)]
    if name == "abs":
        return [Turn(operands, jnp.asarray, "kink", False, size)]
    if name in STEEP:
        return [Turn(operands, jnp.asarray, "smooth", name != "cosh", size)]
    if name in ("square", "integer_pow", "pow") and traced.varies_with(operands[:1]):
        return [Turn(operands[:1], jnp.asarray, "smooth", False, operation.input_types[0].size)]
    if name == "mul" and all(traced.varies_with([number]) for number in operands):
        factors = dict(zip(operands, operation.input_types, strict=True))
        return [Turn((number,), jnp.asarray, "smooth", False, factor.size) for number, factor in factors.items()]
    return []


def _hiding_turns(traced: TracedFunction, targets: Iterable[int], compared: bool) -> list[Turn]:
    """Return the turns on the way to the `targets`, if they could hide a feature from the points that a step samples.

    A polynomial cannot, nor can one monotonic operation. If the targets are `compared`, any other turn can.
    """
    found = {operation.outputs: _turns(operation, traced) for operation in traced.leading_to(targets)}
    names = [operation.name for operation in traced.leading_to(targets) if found[operation.outputs]]
    turns = [turn for each in found.values() for turn in each]
    polynomial = all(name in ("mul", "square", "integer_pow") for name in names)
    nested = len(names) > 1 and not polynomial
    periodic = any(turn.kind == "quarters" for turn in turns)
    # The lesser of two signals can have its peak where they meet, and that peak's gradient moves with the kink.
    meeting = any(len(turn.operands) == 2 and not turn.monotonic for turn in turns)
    return turns if nested or periodic or meeting or (compared and not all(turn.monotonic for turn in turns)) else []


def _read_turns(dynamics: Dynamics, formula: Formula) -> list[Turn]:
    """Return the turns of all that a formula's switches read, and of its results if they are measured."""
    traced = formula.traced
    turns = [turn for each in formula.compared() for turn in _hiding_turns(traced, each, compared=True)]
    if formula is dynamics.measure_formula:
        turns += [turn for each in traced.results for turn in _hiding_turns(traced, [each], compared=False)]
    return turns


def _tops(traced: TracedFunction) -> list[Turn]:
    """Return the turns at which a bump has its top: of cosh, and of an even function within one that can go flat."""
    flattening = [each for each in traced.operations if each.name in (*STEEP, "max", "min", "clamp")]
    within = traced.leading_to([number for each in flattening for number in each.inputs])
    even = [
        each
        for each in within
        if each.name in ("abs", "square", "integer_pow", "pow") or (each.name == "mul" and len(set(each.inputs)) == 1)
    ]
    return [turn for each in even + [e for e in flattening if e.name == "cosh"] for turn in _turns(each, traced)]


def is_periodic_in_states(traced: TracedFunction) -> bool:
    """Return whether a function takes the sine or cosine of anything that hangs on the states."""
    periodic = (each for each in traced.operations if each.name in ("sin", "cos"))
    return any(Depends.STATE in traced.varies_with(each.inputs) for each in periodic)


class TurningPoints:
    """The turns of all that a system's measures and switches read, or else the tops of the bumps `in_drift`.

    It is false if there are none.
    """

    def __init__(self, dynamics: Dynamics, in_drift: bool = False) -> None:
        self._dynamics = dynamics
        self._turns: dict[Formula, list[Turn]] = {}
        for formula in dynamics.formulas[:1] if in_drift else dynamics.formulas:
            if turns := _tops(formula.traced) if in_drift else _read_turns(dynamics, formula):
                self._turns[formula] = list({(turn.operands, turn.kind): turn for turn in turns}.values())
        self._kinds = np.array(
            [turn.kind for turns in self._turns.values() for turn in turns for _ in range(turn.size)]
        )

    def __bool__(self) -> bool:
        return bool(self._turns)

    def read(self, chip: ChipConstants, held: Held, t_norm: Array, x: Array) -> Array:
        """Return the number of each turn, at this time and state."""
        dynamics, parts = self._dynamics, []
        for formula, turns in self._turns.items():
            numbers = [number for turn in turns for number in turn.operands]
            context = dynamics.context(formula, chip, held)
            operands = iter(formula.values(numbers, *context, t_norm * dynamics.span, dynamics.tree(x)))
            parts += [turn.of(*(jnp.asarray(next(operands)) for _ in turn.operands)) for turn in turns]
        return joined(parts)

    def first(
        self, read: Callable[[PyTree, Array], Array], given: PyTree, displaced: Array, tolerance: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """Return whether `read(given, theta)` turns within the step, and the theta just past that, or else 1.

        `displaced` has the readings at the start with the states moved by their error. A sign that this could change
        means nothing, as that of a residual does.
        """
        fixed, zero, one = lax.stop_gradient(given), jnp.zeros(()), jnp.ones(())
        start, quarters = read(fixed, zero), self._kinds == "quarters"
        uncertainty = abs(displaced - start)
        low = jnp.where(quarters, jnp.ceil(start - _NEAR_QUARTER) - 1, jnp.where(start > uncertainty, 0, -jnp.inf))
        high = jnp.where(quarters, jnp.floor(start + _NEAR_QUARTER) + 1, jnp.where(start < -uncertainty, 0, jnp.inf))
        slack = jnp.where(quarters, _NEAR_QUARTER / 10, 0)
        bounds = Bounds(low, high, lambda levels: (levels < low) | (levels > high), slack)
        bracket = Bracket(zero, one, start, read(fixed, one))
        turned = wanted & bounds.outside(bracket.levels_after).any()
        theta, chosen = first_exit(lambda theta: read(fixed, theta), bounds, bracket, tolerance, turned)
        theta = jnp.where(turned, theta, 1)
        if (kinks := self._kinds == "kink").any():  # a peak on a kink moves with it
            theta = with_derivative(lambda theta: read(given, theta), theta, chosen & turned & kinks)
        return turned, theta
