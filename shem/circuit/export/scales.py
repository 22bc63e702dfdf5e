"""A rough nominal simulation in NumPy, which finds the size of each state and signal for the netlist's units."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from shem.circuit.description import Circuit, EventSpec
from shem.circuit.export.switching import switches
from shem.circuit.export.timing import Constants, breakpoints
from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.numpy_values import value

_STEPS, _MOST_SUBSTEPS = 200, 4
_MOST_GROWTH = 0.5  # in one step, of a state that feeds itself: an implicit step has a pole at 1
_MOST_ROUNDS = 4  # of events that set each other off
_SHARES = np.append(1e-6, np.geomspace(1e-3, 1, 64))  # of a step, at which its switches are looked at
_MOST_RESTARTS = 8


def point(circuit: Circuit, constants: Constants, t: Value, x: np.ndarray) -> dict[str, Value]:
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


def _next_tick(event: EventSpec, constants: Constants, t: float) -> float:
    """Return the first tick of a clock after `t`, or infinity."""
    first = value(event.start or 0.0, constants)
    if event.when is not None or (first <= t and event.every is None):
        return np.inf
    period = value(event.every or 1.0, constants)
    return first if first > t else first + period * (np.floor((t - first) / period + 1e-9) + 1)


class _RoughRun:
    """Linearly implicit Euler steps, which need no tolerance and so no unit. Each ends at a switch or a tick."""

    def __init__(self, circuit: Circuit, constants: Constants, x: np.ndarray) -> None:
        self._circuit, self._constants, self._x = circuit, constants, x
        self._switches = [each for each in switches(circuit) if each.function != "where"]
        self._breakpoints = np.append(breakpoints(circuit, constants), np.inf)
        self._mass = np.diag([float(not state.balanced) for state in circuit.states.values()])
        self._drift = np.zeros(len(x))
        self._true = {name for name, event in circuit.events.items() if self._holds(event, 0.0)}
        self.largest = np.concatenate([abs(x), np.zeros(len(circuit.signals))])
        self._fire(0.0, [name for name, each in circuit.events.items() if _next_tick(each, constants, -1e-300) == 0])

    def _at(self, t: float) -> dict[str, float]:
        return point(self._circuit, self._constants, t, self._x)

    def _holds(self, event: EventSpec, t: float) -> bool:
        return event.when is not None and bool(value(event.when, self._at(t)))

    def _note(self, known: Mapping[str, float]) -> None:
        now = np.abs([known[name] for name in (*self._circuit.states, *self._circuit.signals)])
        self.largest = np.maximum(self.largest, np.where(np.isfinite(now), now, 0))

    def _fire(self, t: float, ticking: list[str]) -> None:
        """Apply the events that tick or whose condition has become true, and those that they set off."""
        events = self._circuit.events
        for _ in range(_MOST_ROUNDS if events else 0):
            known = self._at(t)
            self._note(known)
            true = {name for name, event in events.items() if event.when is not None and value(event.when, known)}
            due, self._true, ticking = {*ticking, *(true - self._true)}, true, []
            if not due:
                return
            for event in (event for name, event in events.items() if name in due):
                known = self._at(t)
                self._x = np.array([value(event.sets.get(name, name), known) for name in self._circuit.states])

    def _share_to_switch(self, start: float, step: float, change: np.ndarray) -> float:
        """Return the share of a step that takes it just past its first switch, or 1."""
        if not self._switches:
            return 1.0
        known = point(
            self._circuit, self._constants, start + step * _SHARES, self._x[:, None] + np.outer(change, _SHARES)
        )
        modes = np.array([np.broadcast_to(value(each, known), len(_SHARES)) for each in self._switches])
        return float(_SHARES[(modes != modes[:, :1]).any(0)].min(initial=1.0))

    def step(self, start: float, end: float) -> float:
        """Take one step from `start` towards `end`, and return the time at which it ends."""
        circuit, constants, count = self._circuit, self._constants, len(self._x)
        ticks = {name: _next_tick(event, constants, start) for name, event in circuit.events.items()}
        end = min(end, self._breakpoints[np.searchsorted(self._breakpoints, start, "right")], *ticks.values())
        step, middle = end - start, (start + end) / 2
        self._x = settled(circuit, constants, middle, self._x, steady=False)
        scales = np.maximum(self.largest[:count], 1e-3 * step * abs(self._drift))
        self._drift, jacobian = _linearised(circuit, constants, middle, self._x, scales)
        self._note(self._at(middle))
        if self._switches and (growth := np.diag(self._mass * jacobian).max() * step) > _MOST_GROWTH:
            step *= _MOST_GROWTH / growth
            end = start + step
        try:
            change = np.linalg.solve(self._mass - step * jacobian, step * self._drift)
        except np.linalg.LinAlgError:
            return end
        if np.isfinite(change).all():
            share = self._share_to_switch(start, step, change)
            self._x, end = self._x + share * change, end if share == 1 else start + share * step
            self.largest[:count] = np.maximum(self.largest[:count], abs(self._x))
            self._fire(end, [name for name, tick in ticks.items() if tick <= end])
        return end


def sizes(circuit: Circuit, constants: Constants, x: np.ndarray) -> dict[str, float]:
    """Return the size of each state and signal, as a power of ten.

    Where a circuit switches too often to follow, the run skips ahead. A size that is too small does far less harm than
    the overshoot of a step that has missed a switch.
    """
    span = circuit.readout[-1]
    grid = np.concatenate([np.geomspace(1e-9, 1, 40), np.linspace(0, 1, _STEPS)]) * span
    for column in circuit.waveforms.values():  # a brief pulse may be all that drives the circuit
        peak = int(abs(column.values).argmax())
        grid = np.append(grid, column.times[max(peak - 1, 0) : peak + 2].clip(0, span))
    run = _RoughRun(circuit, constants, x)
    for t, end in pairwise(np.union1d(grid, breakpoints(circuit, constants)[:_STEPS])):
        for _ in range(_MOST_SUBSTEPS):
            if (t := run.step(t, end)) >= end:
                break
    powers = np.floor(np.log10(np.where(run.largest > 1e-60, run.largest, 1)))
    return {name: float(f"1e{int(n)}") for name, n in zip((*circuit.states, *circuit.signals), powers, strict=True)}
