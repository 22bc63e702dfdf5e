"""The value of an expression, in JAX."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array

from shem.circuit.expressions import arrays
from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.evaluation import apply_in, evaluate_with
from shem.circuit.expressions.tree import Call, Expression
from shem.model.sources import pulse, pwl

_LARGEST_INTEGER_POWER = 64


def truth(value: Value) -> Array:
    """Return a value as Booleans: any number but 0 is true."""
    return value if jnp.result_type(value) == jnp.bool_ else jnp.not_equal(value, 0)


def _number(value: Value) -> Value:
    """Return a value as numbers. Logic stays Boolean until then, so that it adds no switches of its own."""
    return jnp.asarray(value, float) if jnp.result_type(value) == jnp.bool_ else value


_LOGIC: dict[str, Callable[..., Array]] = {
    "and": lambda first, second: truth(first) & truth(second),
    "or": lambda first, second: truth(first) | truth(second),
    "not": lambda value: ~truth(value),
    "where": lambda condition, first, second: jnp.where(truth(condition), _number(first), _number(second)),
}
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "sigmoid": jax.nn.sigmoid,
    "mod": lambda x, period: x - period * jnp.floor(x / period),  # one switch, where jnp.mod has several
    "pulse": pulse,
    "pwl": lambda t, *points: pwl(t, jnp.array(points[::2]), jnp.stack(jnp.broadcast_arrays(*points[1::2]))),
}


def _apply(call: Call, operands: list[Value]) -> Value:
    name, last = call.function, call.arguments[-1]
    if name in _LOGIC:
        return _LOGIC[name](*map(jnp.asarray, operands))
    operands = [_number(operand) for operand in operands]
    if name in arrays.FUNCTIONS and name != "@":  # matmul tells a constant matrix by its being NumPy's
        operands = [jnp.asarray(operand) for operand in operands]
    if name == "**" and isinstance(last, float) and last.is_integer() and abs(last) <= _LARGEST_INTEGER_POWER:
        return operands[0] ** int(last)
    return _FUNCTIONS[name](*operands) if name in _FUNCTIONS else apply_in(jnp, call, operands)


def evaluate(expression: Expression, values: Mapping[str, Value]) -> Value:
    """Return an expression's value, which is Boolean for a condition."""
    return evaluate_with(_apply, float, expression, values)


def number(expression: Expression, values: Mapping[str, Value]) -> Array:
    """Return an expression's value as an array of floats."""
    return jnp.asarray(evaluate(expression, values), float)
