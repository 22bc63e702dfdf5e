"""The value of an expression in NumPy, for the checks and the exports, which do not load JAX."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from shem.circuit.expressions import arrays
from shem.circuit.expressions.tree import COMPARISONS, OPERATORS, SOURCES, Constant, Expression


def _ramp(elapsed: Any, duration: Any) -> Any:
    return np.where(duration > 0, np.clip(elapsed / np.where(duration > 0, duration, 1), 0, 1), elapsed > 0)


def _pulse(t: Any, low: Any, high: Any, delay: Any, rise: Any, fall: Any, width: Any, period: Any = np.inf) -> Any:
    t = np.where(t > delay, np.fmod(t - delay, period), t - delay)
    return low + (high - low) * (_ramp(t, rise) - _ramp(t - rise - width, fall))


def _pwl(t: Any, *points: Any) -> Any:
    times, levels = points[::2], points[1::2]
    weights = [_ramp(t - start, end - start) for start, end in pairwise(times)]
    return levels[0] + sum(w * (high - low) for w, (low, high) in zip(weights, pairwise(levels), strict=True))


_FUNCTIONS: dict[str, Callable] = {
    **OPERATORS,
    **COMPARISONS,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "pulse": _pulse,
    "pwl": _pwl,
}


def apply(name: str, operands: Sequence[Any], static: tuple = ()) -> Any:
    """One call. A source's first operand is the time."""
    if name in arrays.FUNCTIONS:
        result = arrays.FUNCTIONS[name](np, *operands, *static)
    else:
        result = (_FUNCTIONS.get(name) or getattr(np, name))(*operands)
    return np.asarray(result, np.float64)[()]


def value(expression: Expression, known: Mapping[str, Any]) -> Any:
    if isinstance(expression, float):
        return np.float64(expression)
    if isinstance(expression, str):
        return known[expression]
    if isinstance(expression, Constant):
        return expression.array
    name, operands = expression.function, [value(argument, known) for argument in expression.arguments]
    return apply(name, [known["t"], *operands] if name in SOURCES else operands, expression.static)
