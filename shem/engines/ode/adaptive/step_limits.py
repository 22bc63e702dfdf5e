"""Keep a step from passing over a brief feature of a function of time, such as exp(-((t - 430n) / 1n)**2).

Such a function is a chain of operations. A step ends wherever one of them turns round, so that each is monotonic
within the step, and its two ends tell all. A step is also short enough to follow each operation that is steep
somewhere. Both rules are bounds on an *indicator*: a number that is computed from an operation's operands.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.equations.controls import is_double, time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics
from shem.engines.ode.equations.formula import Formula, Held, joined, joined_columns
from shem.engines.ode.linalg.bracketing import Bounds, Bracket, first_exit, with_derivative
from shem.jaxpr.traced import Depends, Operation

_FLAT = 30.0  # beyond this argument, exp is negligible or overwhelming, and a sigmoid is constant
MOST_TURNING = 16  # elements; a larger array would stop the solver all the time
_LOW_POWER = 4
_CONTROLLED_STRIDE, _GRID_STRIDE = 0.5, 0.1  # of an indicator within a step, with and without error control
_SHORTEST_LIMIT = 2.0**12  # in float64, no step limit is shorter than this many times the time resolution
STEEP = ("exp", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "cosh")


class Indicator(NamedTuple):
    """A function of some traced values, which is bounded within a step.

    If it `turns`, a step ends where it reaches 0 ("sign") or a whole number ("whole"). Else it may change by a stride.
    """

    operands: tuple[int, ...]
    of: Callable[..., Array]
    turns: Literal["sign", "whole"] | None = None
    brief: bool = False  # whether it can be part of a feature that is much shorter than the run
    uncontrolled: bool = False  # whether only steps without error control need it


def _steepness(argument: Array) -> Array:
    clipped = jnp.clip(argument, -_FLAT, _FLAT)
    return jnp.sign(clipped) * jnp.log1p(abs(clipped))


def _log_magnitude(operand: Array) -> Array:
    return jnp.log(abs(operand) + jnp.finfo(operand.dtype).tiny)


def _indicators(operation: Operation, timed: Callable[[int], bool], small: bool) -> list[Indicator]:
    """Return the indicators of one operation. `timed(number)` says whether a value varies with the time alone."""
    name, operands = operation.name, operation.inputs
    power = operation.params["y"] if name == "integer_pow" else None
    if name == "div":  # its numerator may be anything
        divisor = Indicator(operands[1:], lambda x: _log_magnitude(x) / 2, brief=True, uncontrolled=True)
        return [divisor] if timed(operands[1]) else []
    if name in ("sin", "cos"):
        quarters = Indicator(operands, lambda x: x / (math.pi / 2), "whole" if small else None)
        return [quarters, Indicator(operands, lambda x: x / 4, uncontrolled=True)]
    found = []
    if name in STEEP:
        found.append(Indicator(operands, _steepness, brief=True))
    elif name == "pow":
        found.append(Indicator(operands, lambda x, y: _steepness(y * _log_magnitude(x)), brief=True))
    elif power is not None and power < 0:
        found.append(Indicator(operands, lambda x: power * _log_magnitude(x) / 2, brief=True, uncontrolled=True))
    elif power is not None and power > _LOW_POWER:
        found.append(Indicator(operands, lambda x: _steepness(power * _log_magnitude(x)), brief=True))
    if small and name in ("atan", "cosh"):
        found.append(Indicator(operands, jnp.asarray, "sign"))
    if small and name in ("max", "min"):
        found.append(Indicator(operands, jnp.subtract, "sign", brief=True))
    if small and name in ("abs", "square", "integer_pow", "mul"):
        factors = [number for number in dict.fromkeys(operands) if timed(number)]
        if name != "mul" or all(map(timed, operands)):
            found += [Indicator((number,), jnp.asarray, "sign", brief=name == "abs") for number in factors]
    return found


class _FormulaLimits:
    """The indicators of one formula. `controlled` says whether the steps have error control."""

    def __init__(self, formula: Formula, controlled: bool) -> None:
        self.formula, traced = formula, formula.traced

        def timed(*numbers: int) -> bool:
            return traced.varies_with(numbers) == Depends.TIME

        found: list[Indicator] = []
        for operation in traced.operations:
            if operation.outputs and (timed(*operation.inputs) or operation.name == "div"):
                result = operation.output_types[0]
                if jnp.issubdtype(result.dtype, jnp.floating):
                    found += _indicators(operation, timed, result.size <= MOST_TURNING)
        self.indicators = [each for each in found if not (controlled and each.uncontrolled)]

    def read(self, invariants: list[Array], held: Held, t: Array) -> list[Array]:
        """Return the value of each indicator at the time `t`, as a vector."""
        numbers = [number for each in self.indicators for number in each.operands]
        operands = iter(self.formula.values(numbers, invariants, held, t))
        return [jnp.ravel(each.of(*(jnp.asarray(next(operands)) for _ in each.operands))) for each in self.indicators]

    def bounds(self, readings: list[Array], stride: float) -> tuple[Array, ...]:
        """Return the lowest and highest readings in a step that starts from these, and how far it may pass them."""
        rows = []
        for indicator, start in zip(self.indicators, readings, strict=True):
            if indicator.turns == "sign":
                row = jnp.where(start > 0, 0.0, -jnp.inf), jnp.where(start < 0, 0.0, jnp.inf), 0.0
            elif indicator.turns == "whole":
                row = jnp.ceil(start) - 1, jnp.floor(start) + 1, 1e-4
            else:
                row = start - stride, start + stride, stride / 4
            rows.append(jnp.broadcast_arrays(*row))
        return joined_columns(rows) if rows else (jnp.zeros(0),) * 3


class Allowed(NamedTuple):
    """How much of a step passes over no feature, and whether a switch of the time comes there."""

    fraction: Array
    at_switch: Array


class StepLimits:
    """The limits that some `formulas` set. It is false if they set none.

    `controlled` says whether the steps have error control. With `at_switches`, a step also ends on each switch that the
    time alone decides.
    """

    def __init__(
        self, dynamics: Dynamics, formulas: Sequence[Formula], controlled: bool, at_switches: bool = False
    ) -> None:
        self._dynamics, self._stride = dynamics, _CONTROLLED_STRIDE if controlled else _GRID_STRIDE
        self._parts = [_FormulaLimits(formula, controlled) for formula in formulas]
        self.indicators = [indicator for part in self._parts for indicator in part.indicators]
        timed = [each.timed() & (at_switches and each in formulas) for each in dynamics.formulas]
        self.switches = np.flatnonzero(np.concatenate(timed))

    def __bool__(self) -> bool:
        return bool(self.indicators or len(self.switches))

    def allowed(self, chip: ChipConstants, t_norm: Array, length: Array, modes: Array, wanted: Array) -> Allowed:
        """Return what is allowed of a step of this `length` from `t_norm`."""
        dynamics, switches = self._dynamics, self.switches
        if not self:
            return Allowed(jnp.ones(()), jnp.array(False))
        held = Held(lax.stop_gradient(t_norm + jnp.maximum(length / 2, time_resolution(t_norm))), modes)

        def switch_levels(chip: ChipConstants, at: Array) -> Array:
            return dynamics.levels(chip, held, at, jnp.zeros(dynamics.count))[switches]

        fixed, start, whole = lax.stop_gradient((chip, t_norm, length))

        def readings(at: Array) -> list[list[Array]]:
            return [part.read(*dynamics.context(part.formula, fixed, held), at * dynamics.span) for part in self._parts]

        def indicators(theta: Array) -> Array:
            at = start + theta * whole
            parts = [reading for each in readings(at) for reading in each]
            return joined([*parts, *([switch_levels(fixed, at)] if len(switches) else [])])

        limits = [part.bounds(read, self._stride) for part, read in zip(self._parts, readings(start), strict=True)]
        if len(switches):
            lowest, highest = (bound[switches] for bound in dynamics.bounds(modes))
            limits.append((lowest, highest, jnp.zeros(len(switches))))
        low, high, slack = joined_columns(limits)
        bounds = Bounds(low, high, lambda levels: (levels < low) | (levels > high), slack)
        bracket = Bracket(jnp.zeros(()), jnp.ones(()), indicators(jnp.zeros(())), indicators(jnp.ones(())))
        cut = wanted & (whole > 0) & bounds.outside(bracket.levels_after).any()
        divisor = jnp.where(cut, whole, 1)
        theta, chosen = first_exit(indicators, bounds, bracket, time_resolution(start + whole) / divisor, cut)
        at_switch = jnp.array(False)
        if len(switches):
            beyond = switch_levels(fixed, start + 1.001 * theta * whole)  # an indicator may turn at the same time
            at_switch = cut & ((beyond < lowest) | (beyond > highest)).any()
            chosen = chosen[-len(switches) :] & cut
            theta = with_derivative(lambda theta: switch_levels(chip, t_norm + theta * length), theta, chosen)
        shortest = jnp.minimum((_SHORTEST_LIMIT if is_double() else 1.0) * time_resolution(start) / divisor, 1)
        return Allowed(jnp.where(cut, jnp.maximum(theta, shortest), 1), at_switch)
