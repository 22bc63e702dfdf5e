"""What evaluating an expression in NumPy and in JAX have in common. Does not load JAX."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from types import ModuleType

from shem.circuit.expressions import arrays
from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.tree import COMPARISONS, OPERATORS, SOURCES, Call, Constant, Expression


def evaluate_with(
    apply: Callable[[Call, list[Value]], Value], scalar: type, expression: Expression, known: Mapping[str, Value]
) -> Value:
    """Evaluate a tree by `apply(call, operands)`, with its numbers as `scalar`. A source's first operand is `t`."""
    if isinstance(expression, float):
        return scalar(expression)
    if isinstance(expression, str):
        return known[expression]
    if isinstance(expression, Constant):
        return expression.array
    operands = [evaluate_with(apply, scalar, argument, known) for argument in expression.arguments]
    return apply(expression, [known["t"], *operands] if expression.function in SOURCES else operands)


def apply_in(xp: ModuleType, call: Call, operands: Sequence[Value]) -> Value:
    """Apply a function that is written alike in NumPy and in `jax.numpy`, which `xp` is one of."""
    name = call.function
    if name in arrays.FUNCTIONS:
        return arrays.FUNCTIONS[name](xp, *operands, *call.static)
    if name in ("min", "max"):
        return reduce(xp.minimum if name == "min" else xp.maximum, operands)
    return (OPERATORS.get(name) or COMPARISONS.get(name) or getattr(xp, name))(*operands)
