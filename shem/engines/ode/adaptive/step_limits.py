"""Keep a step from passing over a brief feature of a function of time, such as exp(-((t - 430n) / 1n)**2).

Such a function is a chain of operations. A step ends wherever one of them turns round, so that each is monotonic
within the step, and its two ends tell all. A step is also short enough to follow each operation that is steep
somewhere. Both rules are bounds on an *indicator*: a number that is computed from an operation's operands.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from shem.engines.ode.equations.formula import Formula, Held, joined_columns
from shem.jaxpr.traced import Depends, Operation

_FLAT = 30.0  # beyond this argument, exp is negligible or overwhelming, and a sigmoid is constant
_MOST_TURNING = 16  # elements; a larger array would stop the solver all the time
_LOW_POWER = 4
_STEEP = ("exp", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "cosh")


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
    if name in _STEEP:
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


class StepLimits:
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
                    found += _indicators(operation, timed, result.size <= _MOST_TURNING)
        self.gauges = [each for each in found if not (controlled and each.uncontrolled)]

    def read(self, invariants: list[Array], held: Held, t: Array) -> list[Array]:
        """Return the value of each indicator at the time `t`, as a vector."""
        numbers = [number for each in self.gauges for number in each.operands]
        operands = iter(self.formula.values(numbers, invariants, held, t))
        return [jnp.ravel(each.of(*(jnp.asarray(next(operands)) for _ in each.operands))) for each in self.gauges]

    def bounds(self, readings: list[Array], stride: float) -> tuple[Array, ...]:
        """Return the lowest and highest readings in a step that starts from these, and how far it may pass them."""
        rows = []
        for indicator, start in zip(self.gauges, readings, strict=True):
            if indicator.turns == "sign":
                row = jnp.where(start > 0, 0.0, -jnp.inf), jnp.where(start < 0, 0.0, jnp.inf), 0.0
            elif indicator.turns == "whole":
                row = jnp.ceil(start) - 1, jnp.floor(start) + 1, 1e-4
            else:
                row = start - stride, start + stride, stride / 4
            rows.append(jnp.broadcast_arrays(*row))
        return joined_columns(rows) if rows else (jnp.zeros(0),) * 3
