"""The value of an expression, in JAX."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from shem.circuit.expressions import arrays
from shem.circuit.expressions.tree import COMPARISONS, OPERATORS, Constant, Expression
from shem.model.sources import pulse, pwl

_LARGEST_INTEGER_POWER = 64


def truth(value: Any) -> Array:
    """Any number but 0 is true."""
    return value if jnp.result_type(value) == jnp.bool_ else jnp.not_equal(value, 0)


def _number(value: Any) -> Any:
    """Logic stays boolean until arithmetic needs it, so that it adds no switches of its own."""
    return jnp.asarray(value, float) if jnp.result_type(value) == jnp.bool_ else value


_SOURCES: dict[str, Callable[..., Array]] = {
    "pulse": pulse,
    "pwl": lambda t, *points: pwl(t, jnp.array(points[::2]), jnp.stack(jnp.broadcast_arrays(*points[1::2]))),
}
_LOGIC: dict[str, Callable[..., Array]] = {
    "and": lambda first, second: truth(first) & truth(second),
    "or": lambda first, second: truth(first) | truth(second),
    "not": lambda value: ~truth(value),
    "where": lambda condition, first, second: jnp.where(truth(condition), _number(first), _number(second)),
}
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **OPERATORS,
    **COMPARISONS,
    "sigmoid": jax.nn.sigmoid,
    "mod": lambda x, period: x - period * jnp.floor(x / period),  # one switch, where jnp.mod has several
    "min": lambda *values: reduce(jnp.minimum, values),
    "max": lambda *values: reduce(jnp.maximum, values),
}


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """A number, or a boolean for a condition."""
    if isinstance(expression, float):
        return expression
    if isinstance(expression, str):
        return values[expression]
    if isinstance(expression, Constant):
        return expression.array
    name, last = expression.function, expression.arguments[-1]
    arguments = [evaluate(argument, values) for argument in expression.arguments]
    if name in _LOGIC:
        return _LOGIC[name](*map(jnp.asarray, arguments))
    arguments = [_number(argument) for argument in arguments]
    if name in arrays.FUNCTIONS:
        operands = arguments if name == "@" else map(jnp.asarray, arguments)
        return arrays.FUNCTIONS[name](jnp, *operands, *expression.static)
    if name in _SOURCES:
        return _SOURCES[name](values["t"], *arguments)
    if name == "**" and isinstance(last, float) and last.is_integer() and abs(last) <= _LARGEST_INTEGER_POWER:
        return arguments[0] ** int(last)
    return (_FUNCTIONS.get(name) or getattr(jnp, name))(*arguments)


def number(expression: Expression, values: Mapping[str, Any]) -> Array:
    return jnp.asarray(evaluate(expression, values), float)
