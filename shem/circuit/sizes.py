"""A rough nominal simulation in NumPy, which finds the size of each state and signal for the netlist's units."""

from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from shem.circuit.expression import OPERATORS, Expression, sources
from shem.circuit.spec import Circuit

_STEPS = 200
_MOST_CORNERS = 40_000

_FUNCTIONS: dict[str, Callable] = {
    **OPERATORS,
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
    return (_FUNCTIONS.get(name) or getattr(np, name))(*arguments)


def _ramp(elapsed: float, duration: float) -> float:
    return min(max(elapsed / duration, 0), 1) if duration > 0 else float(elapsed > 0)


def corners(circuit: Circuit, constants: Mapping[str, Any]) -> np.ndarray:
    """The times within the run at which a source has a corner."""
    span, found = circuit.readout[-1], [np.zeros(0)]
    for expression in (*circuit.signals.values(), *(state.drift for state in circuit.states.values())):
        for source in sources(expression):
            if source.function == "pwl":
                found.append(np.array([value(time, constants) for time in source.arguments[::2]]))
                continue
            delay, rise, fall, width, *period = (value(time, constants) for time in source.arguments[2:])
            count = int(np.clip((span - delay) / period[0], 0, _MOST_CORNERS)) + 1 if period else 1
            starts = delay + np.arange(count) * sum(period)
            found.append(np.add.outer(starts, np.cumsum([0, rise, width, fall])).ravel())
    times = np.unique(np.round(np.concatenate(found) / span, 12))
    return span * times[(times > 0) & (times < 1)]


def point(circuit: Circuit, constants: Mapping[str, Any], t: float, x: np.ndarray) -> dict[str, Any]:
    known = {**constants, **dict(zip(circuit.states, x, strict=True)), "t": np.float64(t)}
    for name, signal in circuit.signals.items():
        known[name] = value(signal, known)
    return known


def sizes(circuit: Circuit, constants: Mapping[str, Any], x: np.ndarray) -> dict[str, float]:
    """Powers of ten, from linearly implicit Euler steps, which need no tolerance and so no unit of their own."""
    span, count = circuit.readout[-1], len(x)
    grid = np.concatenate([np.geomspace(1e-9, 1, 40), np.linspace(0, 1, _STEPS)]) * span
    largest = np.concatenate([abs(x), np.zeros(len(circuit.signals))])
    drift = np.zeros((count, count + 1))
    for start, end in pairwise(np.union1d(grid, corners(circuit, constants)[:_STEPS])):
        step = end - start
        nudge = 1e-6 * np.maximum(np.maximum(largest[:count], 1e-3 * step * abs(drift[:, 0])), 1e-100)
        nudged = x[:, None] + np.column_stack([np.zeros(count), np.diag(nudge)])
        known = point(circuit, constants, start + step / 2, nudged)
        drift = np.array([np.broadcast_to(value(state.drift, known), count + 1) for state in circuit.states.values()])
        slopes = np.nan_to_num((drift[:, 1:] - drift[:, :1]) / nudge, posinf=0, neginf=0)
        try:
            x = x + np.linalg.solve(np.eye(count) - step * slopes, step * drift[:, 0])
        except np.linalg.LinAlgError:
            continue
        now = np.abs([*x, *(np.ravel(known[name])[0] for name in circuit.signals)])
        if not np.isfinite(now).all():
            break
        largest = np.maximum(largest, now)
    powers = np.floor(np.log10(np.where(largest > 1e-60, largest, 1)))
    return {name: float(f"1e{int(n)}") for name, n in zip((*circuit.states, *circuit.signals), powers, strict=True)}
