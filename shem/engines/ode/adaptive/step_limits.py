"""Pacing: keep a step from passing over a brief feature of a function of time, such as exp(-((t - 430n) / 1n)**2).

Such a function is a chain of operations. A step ends wherever one of them turns round, so that each is monotonic
within the step, and its two ends tell all. A step is also short enough to follow each operation that is steep
somewhere. Both rules are bounds on a *gauge*: a number that is computed from an operand.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from shem.engines.ode.equations.formula import Formula, Held, joined
from shem.jaxpr.traced import Depends, Operation

_FLAT = 30.0  # beyond this argument, exp is negligible or overwhelming, and a sigmoid is constant
_MOST_TURNING = 16  # elements; a larger array would stop the solver all the time
_LOW_POWER = 4
_STEEP = ("exp", "expm1", "tanh", "logistic", "erf", "erfc")


class Gauge(NamedTuple):
    """One that `turns` may reach 0 ("sign") or a whole number ("whole"). Any other may change by the stride."""

    operands: tuple[int, ...]
    of: Callable[..., Array]
    turns: str | None = None
    brief: bool = False  # whether it can be part of a feature that is much shorter than the run
    uncontrolled: bool = False  # whether only steps without error control need it


def _steepness(argument: Array) -> Array:
    clipped = jnp.clip(argument, -_FLAT, _FLAT)
    return jnp.sign(clipped) * jnp.log1p(abs(clipped))


def _size(operand: Array) -> Array:
    return jnp.log(abs(operand) + jnp.finfo(operand.dtype).tiny)


def _gauges(operation: Operation, timed: Callable[[int], bool], small: bool) -> list[Gauge]:
    name, operands = operation.name, operation.inputs
    power = operation.equation.params["y"] if name == "integer_pow" else None
    if name == "div":  # its numerator may be anything
        return [Gauge(operands[1:], lambda x: _size(x) / 2, brief=True, uncontrolled=True)] * timed(operands[1])
    if name in ("sin", "cos"):
        quarters = Gauge(operands, lambda x: x / (math.pi / 2), "whole" if small else None)
        return [quarters, Gauge(operands, lambda x: x / 4, uncontrolled=True)]
    if name in _STEEP:
        return [Gauge(operands, _steepness, brief=True)]
    if name in ("atan", "cosh"):
        return [Gauge(operands, _steepness, brief=True), *[Gauge(operands, jnp.asarray, "sign")] * small]
    found = []
    if name == "pow":
        found.append(Gauge(operands, lambda x, y: _steepness(y * _size(x)), brief=True))
    elif power is not None and power < 0:
        found.append(Gauge(operands, lambda x: power * _size(x) / 2, brief=True, uncontrolled=True))
    elif power is not None and power > _LOW_POWER:
        found.append(Gauge(operands, lambda x: _steepness(power * _size(x)), brief=True))
    if small and name in ("max", "min"):
        found.append(Gauge(operands, jnp.subtract, "sign", brief=True))
    if small and name in ("abs", "square", "integer_pow", "mul"):
        factors = [number for number in dict.fromkeys(operands) if timed(number)]
        if name != "mul" or all(map(timed, operands)):
            found += [Gauge((number,), jnp.asarray, "sign", brief=name == "abs") for number in factors]
    return found


class Pacing:
    """The gauges of one formula. `controlled` says whether the steps have error control."""

    def __init__(self, formula: Formula, controlled: bool) -> None:
        self._formula, traced = formula, formula.traced

        def timed(number: int) -> bool:
            return traced.depends[number] & Depends.VARYING == Depends.TIME

        self.gauges: list[Gauge] = []
        for operation in traced.operations:
            result: Any = operation.equation.outvars[0].aval if operation.outputs else None
            of_time = traced.depends_of(operation.inputs) & Depends.VARYING == Depends.TIME
            if (of_time or operation.name == "div") and result and jnp.issubdtype(result.dtype, jnp.floating):
                self.gauges += _gauges(operation, timed, result.size <= _MOST_TURNING)
        self.gauges = [gauge for gauge in self.gauges if not (controlled and gauge.uncontrolled)]

    def read(self, invariants: list[Array], held: Held, t: Array) -> list[Array]:
        numbers = [number for gauge in self.gauges for number in gauge.operands]
        operands = iter(self._formula.values(numbers, invariants, held, t))
        return [jnp.ravel(gauge.of(*(jnp.asarray(next(operands)) for _ in gauge.operands))) for gauge in self.gauges]

    def limits(self, readings: list[Array], stride: Any) -> tuple[Array, Array, Array]:
        """The lowest and highest readings within a step that starts from these, and how far it may overshoot them."""
        rows = []
        for gauge, start in zip(self.gauges, readings, strict=True):
            if gauge.turns == "sign":
                row = jnp.where(start > 0, 0.0, -jnp.inf), jnp.where(start < 0, 0.0, jnp.inf), 0.0
            elif gauge.turns == "whole":
                row = jnp.ceil(start) - 1, jnp.floor(start) + 1, 1e-4
            else:
                row = start - stride, start + stride, stride / 4
            rows.append(jnp.broadcast_arrays(*row))
        low, high, slack = (joined([row[column] for row in rows]) for column in range(3))
        return low, high, slack
