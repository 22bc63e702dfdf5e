"""The value of an expression, in JAX."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from shem.circuit.expression import OPERATORS, Expression

_LARGEST_INTEGER_POWER = 64


def _ramp(elapsed: Array, duration: Any) -> Array:
    """Rises from 0 to 1; at once if it has no duration."""
    sloped = duration > 0
    return jnp.where(sloped, jnp.clip(elapsed / jnp.where(sloped, duration, 1), 0, 1), elapsed >= 0)


def _pulse(t: Array, low: Any, high: Any, delay: Any, rise: Any, fall: Any, width: Any, period: Any = None) -> Array:
    elapsed = t - delay
    if period is not None:
        elapsed = jnp.where(elapsed > 0, elapsed % period, elapsed)
    return low + (high - low) * (_ramp(elapsed, rise) - _ramp(elapsed - rise - width, fall))


def _pwl(t: Array, *points: Any) -> Array:
    times, values = jnp.array(points[::2]), jnp.array(points[1::2])
    return values[0] + (jnp.diff(values) * _ramp(t - times[:-1], jnp.diff(times))).sum()


_SOURCES: dict[str, Callable[..., Array]] = {"pulse": _pulse, "pwl": _pwl}
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **OPERATORS,
    "sigmoid": jax.nn.sigmoid,
    "min": lambda *values: reduce(jnp.minimum, values),
    "max": lambda *values: reduce(jnp.maximum, values),
}


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    if isinstance(expression, float):
        return expression
    if isinstance(expression, str):
        return values[expression]
    name, last = expression.function, expression.arguments[-1]
    arguments = [evaluate(argument, values) for argument in expression.arguments]
    if name in _SOURCES:
        return _SOURCES[name](values["t"], *arguments)
    if name == "**" and isinstance(last, float) and last.is_integer() and abs(last) <= _LARGEST_INTEGER_POWER:
        return arguments[0] ** int(last)
    return (_FUNCTIONS.get(name) or getattr(jnp, name))(*arguments)
