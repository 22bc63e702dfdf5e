"""The value of an expression in NumPy, for the checks and the exports, which do not load JAX."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.evaluation import apply_in, evaluate_with
from shem.circuit.expressions.tree import Call, Expression


def _ramp(elapsed: Value, duration: Value) -> Value:
    return np.where(duration > 0, np.clip(elapsed / np.where(duration > 0, duration, 1), 0, 1), elapsed > 0)


def _pulse(
    t: Value, low: Value, high: Value, delay: Value, rise: Value, fall: Value, width: Value, period: Value = np.inf
) -> Value:
    t = np.where(t > delay, np.fmod(t - delay, period), t - delay)
    return low + (high - low) * (_ramp(t, rise) - _ramp(t - rise - width, fall))


def _pwl(t: Value, *points: Value) -> Value:
    times, levels = points[::2], points[1::2]
    weights = [_ramp(t - start, end - start) for start, end in pairwise(times)]
    return levels[0] + sum(w * (high - low) for w, (low, high) in zip(weights, pairwise(levels), strict=True))


_FUNCTIONS: dict[str, Callable] = {
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "pulse": _pulse,
    "pwl": _pwl,
}


def apply(call: Call, operands: Sequence[Value]) -> Value:
    """Return the result of one call in float64, given the values of its arguments."""
    own = _FUNCTIONS.get(call.function)
    return np.asarray(own(*operands) if own else apply_in(np, call, operands), np.float64)[()]


def value(expression: Expression, known: Mapping[str, Value]) -> Value:
    """Return the value of an expression whose names are `known`. A condition gives 1 or 0."""
    return evaluate_with(apply, np.float64, expression, known)
