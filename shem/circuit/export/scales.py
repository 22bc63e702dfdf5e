"""A rough nominal simulation in NumPy, which finds the size of each state and signal for the netlist's units."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from shem.circuit.description import Circuit
from shem.circuit.expressions.numpy_values import value
from shem.circuit.expressions.tree import sources

_STEPS = 200
_MOST_CORNERS = 1_000_000
_NEWTON_ROUNDS = 400


def corners(circuit: Circuit, constants: Mapping[str, Any]) -> np.ndarray:
    """The times within the run at which a source has a corner."""
    span, found = circuit.readout[-1], [np.zeros(0)]
    for expression in circuit.dynamic().values():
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
    known |= {name: np.interp(t, column.times, column.values) for name, column in circuit.waveforms.items()}
    for name, signal in circuit.signals.items():
        known[name] = value(signal, known)
    return known


def _linearised(
    circuit: Circuit, constants: Mapping[str, Any], t: float, x: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The drift and its Jacobian."""
    nudge = 1e-6 * np.maximum(sizes, 1e-100)
    known = point(circuit, constants, t, x[:, None] + np.column_stack([np.zeros(len(x)), np.diag(nudge)]))
    drift = np.array([np.broadcast_to(value(state.drift, known), len(x) + 1) for state in circuit.states.values()])
    return drift[:, 0], np.nan_to_num((drift[:, 1:] - drift[:, :1]) / nudge, posinf=0, neginf=0)


def settled(circuit: Circuit, constants: Mapping[str, Any], t: float, x: np.ndarray, steady: bool) -> np.ndarray:
    """`x` with its balances solved, or with `steady` all its drifts, as nearly as a damped Newton's method gets."""
    free = np.array([state.balanced or (steady and state.drift != 0) for state in circuit.states.values()])
    damping = 1.0
    for _ in range(_NEWTON_ROUNDS if free.any() else 0):
        sizes = np.where(x != 0, abs(x), 1e-3)
        drift, slopes = _linearised(circuit, constants, t, x, sizes)
        rows = np.maximum(abs(slopes[free][:, free]).max(1), 1e-300)
        inverse = np.linalg.pinv(slopes[free][:, free] / rows[:, None]) / rows
        correction, trial = inverse @ drift[free], x.copy()
        if not (abs(correction) > 1e-6 * sizes[free]).any():
            break
        trial[free] -= damping * correction
        left = inverse @ _linearised(circuit, constants, t, trial, sizes)[0][free]
        better = abs(left).max() <= abs(correction).max() * (1 - damping / 4)
        x, damping = (trial, min(1, 4 * damping)) if better else (x, damping / 4)
    return x


def _after_events(
    circuit: Circuit, constants: Mapping[str, Any], start: float, end: float, before: np.ndarray, x: np.ndarray
) -> np.ndarray:
    for event in circuit.events.values():
        known = point(circuit, constants, end, x)
        if event.when is not None:
            fired = value(event.when, known) and not value(event.when, point(circuit, constants, start, before))
        else:
            first, period = value(event.start or 0.0, constants), value(event.every or 2 * end, constants)
            fired = first + period * np.ceil(max(start - first, 0) / period) < end
        if fired:
            x = np.array([value(event.sets.get(name, name), known) for name in circuit.states])
    return x


def sizes(circuit: Circuit, constants: Mapping[str, Any], x: np.ndarray) -> dict[str, float]:
    """Powers of ten, from linearly implicit Euler steps, which need no tolerance and so no unit of their own."""
    span, count = circuit.readout[-1], len(x)
    grid = np.concatenate([np.geomspace(1e-9, 1, 40), np.linspace(0, 1, _STEPS)]) * span
    for column in circuit.waveforms.values():  # a brief pulse may be all that drives the circuit
        peak = int(abs(column.values).argmax())
        grid = np.append(grid, column.times[max(peak - 1, 0) : peak + 2].clip(0, span))
    largest = np.concatenate([abs(x), np.zeros(len(circuit.signals))])
    mass, drift = np.diag([float(not state.balanced) for state in circuit.states.values()]), np.zeros(count)
    for start, end in pairwise(np.union1d(grid, corners(circuit, constants)[:_STEPS])):
        step, middle, before = end - start, (start + end) / 2, x
        x = settled(circuit, constants, middle, x, steady=False)
        drift, slopes = _linearised(
            circuit, constants, middle, x, np.maximum(largest[:count], 1e-3 * step * abs(drift))
        )
        known = point(circuit, constants, middle, x)
        try:
            x = x + np.linalg.solve(mass - step * slopes, step * drift)
        except np.linalg.LinAlgError:
            continue
        x = _after_events(circuit, constants, start, end, before, x)
        now = np.abs([*x, *(known[name] for name in circuit.signals)])
        if not np.isfinite(now).all():
            break
        largest = np.maximum(largest, now)
    powers = np.floor(np.log10(np.where(largest > 1e-60, largest, 1)))
    return {name: float(f"1e{int(n)}") for name, n in zip((*circuit.states, *circuit.signals), powers, strict=True)}
