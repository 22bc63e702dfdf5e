"""The value of an expression in NumPy, for the exports, which do not load JAX."""

from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from shem.circuit.expression import COMPARISONS, OPERATORS, Expression

_FUNCTIONS: dict[str, Callable] = {
    **OPERATORS,
    **COMPARISONS,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
}


def value(expression: Expression, known: Mapping[str, Any]) -> Any:
    if isinstance(expression, float):
        return np.float64(expression)
    if isinstance(expression, str):
        return known[expression]
    name, arguments = expression.function, [value(argument, known) for argument in expression.arguments]
    if name == "pwl":
        times, levels, t = arguments[::2], arguments[1::2], known["t"]
        weights = [_ramp(t - start, end - start) for start, end in pairwise(times)]
        return levels[0] + sum(w * (high - low) for w, (low, high) in zip(weights, pairwise(levels), strict=True))
    if name == "pulse":
        low, high, delay, rise, fall, width, *period = arguments
        t = known["t"] - delay
        t = t % period[0] if period and t > 0 else t
        return low + (high - low) * (_ramp(t, rise) - _ramp(t - rise - width, fall))
    return np.asarray((_FUNCTIONS.get(name) or getattr(np, name))(*arguments), np.float64)[()]


def _ramp(elapsed: float, duration: float) -> float:
    return min(max(elapsed / duration, 0), 1) if duration > 0 else float(elapsed > 0)
