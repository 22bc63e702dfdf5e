"""A rough nominal simulation in NumPy, which finds the size of each state and signal for the netlist's units."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from shem.circuit.description import Circuit
from shem.circuit.expressions.numpy_values import value
from shem.circuit.expressions.tree import sources

Constants = Mapping[str, float]  # the parameters of a circuit of scalars

_STEPS = 200
_MOST_PERIODS = 1_000_000
_MOST_RESTARTS = 8


def breakpoints(circuit: Circuit, constants: Constants) -> np.ndarray:
    """Return the times within the run at which a source has a breakpoint."""
    span, found = circuit.readout[-1], [np.zeros(0)]
    for expression in circuit.dynamic().values():
        for source in sources(expression):
            if source.function == "pwl":
                found.append(np.array([value(time, constants) for time in source.arguments[::2]]))
                continue
            delay, rise, fall, width, *period = (value(time, constants) for time in source.arguments[2:])
            count = int(np.clip((span - delay) / period[0], 0, _MOST_PERIODS)) + 1 if period else 1
            starts = delay + np.arange(count) * sum(period)
            found.append(np.add.outer(starts, np.cumsum([0, rise, width, fall])).ravel())
    times = np.unique(np.round(np.concatenate(found) / span, 12))
    return span * times[(times > 0) & (times < 1)]


def point(circuit: Circuit, constants: Constants, t: float, x: np.ndarray) -> dict[str, float]:
    """Return the value of every name at the time `t` and the state `x`."""
    known = {**constants, **dict(zip(circuit.states, x, strict=True)), "t": np.float64(t)}
    known |= {name: np.interp(t, column.times, column.values) for name, column in circuit.waveforms.items()}
    for name, signal in circuit.signals.items():
        known[name] = value(signal, known)
    return known


def _linearised(
    circuit: Circuit, constants: Constants, t: float, x: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the drift and its Jacobian, by forward differences of a millionth of the `scales`."""
    delta = 1e-6 * np.maximum(scales, 1e-100)
    known = point(circuit, constants, t, x[:, None] + np.column_stack([np.zeros(len(x)), np.diag(delta)]))
    drift = np.array([np.broadcast_to(value(state.drift, known), len(x) + 1) for state in circuit.states.values()])
    return drift[:, 0], np.nan_to_num((drift[:, 1:] - drift[:, :1]) / delta, posinf=0, neginf=0)


def _find_root(equations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], guess: np.ndarray) -> np.ndarray:
    """Solve `equations`, which give a residual and its Jacobian, as nearly as SciPy's Levenberg-Marquardt gets.

    The residual is multiplied by the inverse of the Jacobian at the guess, so that the equations' units do not matter.
    What they leave undecided there, such as a conserved charge, keeps its value. A diode's Jacobian changes by decades
    on the way, so the search starts again from each result.
    """
    from scipy.optimize import root

    def preconditioned(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = equations(y)
        return inverse @ residual + undecided @ (y - guess), inverse @ jacobian + undecided

    for _ in range(_MOST_RESTARTS):
        residual, jacobian = equations(guess)
        rows = np.maximum(abs(jacobian).max(1, keepdims=True), 1e-300)
        columns = np.maximum(abs(jacobian / rows).max(0), 1e-100)
        inverse = np.linalg.pinv(jacobian / rows / columns, 1e-12) / rows.T / columns[:, None]
        undecided = np.eye(len(guess)) - inverse @ jacobian
        if not (abs(inverse @ residual) > 1e-6 * _magnitudes(guess)).any():
            break
        # The large factor lets the first step be Newton's whole step, in whatever unit.
        guess = root(preconditioned, guess, jac=True, method="lm", options={"factor": 1e100}).x
    return guess


def _magnitudes(x: np.ndarray) -> np.ndarray:
    return np.where(x != 0, abs(x), 1e-3)


def settled(circuit: Circuit, constants: Constants, t: float, x: np.ndarray, steady: bool) -> np.ndarray:
    """Return `x` with its balances solved, or with `steady` all its drifts."""
    free = np.array([state.balanced or (steady and state.drift != 0) for state in circuit.states.values()])
    x = x.copy()

    def equations(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x[free] = unknowns
        drift, jacobian = _linearised(circuit, constants, t, x, _magnitudes(x))
        return drift[free], jacobian[free][:, free]

    if free.any():
        x[free] = _find_root(equations, x[free])
    return x


def _after_events(
    circuit: Circuit, constants: Constants, start: float, end: float, before: np.ndarray, x: np.ndarray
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


def sizes(circuit: Circuit, constants: Constants, x: np.ndarray) -> dict[str, float]:
    """Return the size of each state and signal, as a power of ten.

    The run takes linearly implicit Euler steps, which need no tolerance and so no unit of their own.
    """
    span, count = circuit.readout[-1], len(x)
    grid = np.concatenate([np.geomspace(1e-9, 1, 40), np.linspace(0, 1, _STEPS)]) * span
    for column in circuit.waveforms.values():  # a brief pulse may be all that drives the circuit
        peak = int(abs(column.values).argmax())
        grid = np.append(grid, column.times[max(peak - 1, 0) : peak + 2].clip(0, span))
    largest = np.concatenate([abs(x), np.zeros(len(circuit.signals))])
    mass, drift = np.diag([float(not state.balanced) for state in circuit.states.values()]), np.zeros(count)
    for start, end in pairwise(np.union1d(grid, breakpoints(circuit, constants)[:_STEPS])):
        step, middle, before = end - start, (start + end) / 2, x
        x = settled(circuit, constants, middle, x, steady=False)
        drift, jacobian = _linearised(
            circuit, constants, middle, x, np.maximum(largest[:count], 1e-3 * step * abs(drift))
        )
        known = point(circuit, constants, middle, x)
        try:
            x = x + np.linalg.solve(mass - step * jacobian, step * drift)
        except np.linalg.LinAlgError:
            continue
        x = _after_events(circuit, constants, start, end, before, x)
        now = np.abs([*x, *(known[name] for name in circuit.signals)])
        if not np.isfinite(now).all():
            break
        largest = np.maximum(largest, now)
    powers = np.floor(np.log10(np.where(largest > 1e-60, largest, 1)))
    return {name: float(f"1e{int(n)}") for name, n in zip((*circuit.states, *circuit.signals), powers, strict=True)}
