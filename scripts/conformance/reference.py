"""The right answers, from SciPy and closed forms.

Without noise, LSODA integrates one chip from each discontinuity to the next, at a tolerance of 1e-11. Crossings and
peaks are found on a fine grid, and then narrowed down by integrating their cells again. With noise, the circuit is
linear, so its measures are Gaussian, and their variance follows from matrix exponentials.
"""

import copy
import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats
from scipy.integrate import ODEintWarning, odeint

from scripts.conformance.circuit import Above, Balance, Event, Pulse, State

_SHARED = {"pi": math.pi, "wrightomega": special.wrightomega}
_OF_NUMBERS = _SHARED | {name: getattr(math, name) for name in ("sin", "exp", "log", "sqrt", "tanh")}
_OF_ARRAYS = {name: getattr(np, name, own) for name, own in _OF_NUMBERS.items()} | {
    "min": np.minimum,
    "max": np.maximum,
}
_POINTS_PER_PERIOD, _PERIODS_PER_PIECE = 100, 4
_ZOOM, _ZOOMS = 64, 4
_GRAZE = 1e-4  # of a signal's swing: a level is moved by this much, to see whether its crossing hangs on a hair


class Expected(NamedTuple):
    """A measure without noise. Any of the `values` is right, and errors are judged against the `scale`."""

    values: tuple[float, ...]
    scale: float


class _Piece(NamedTuple):
    """A smooth stretch of a run. `held` has its `start`, its pulses' straight lines and its comparisons."""

    held: dict[str, float]
    times: np.ndarray  # from the start
    states: np.ndarray


def _with_measures_as_states(circuit):
    """Return a copy in which each measure that is a sum or a sample is the last value of a state of its name."""
    circuit = copy.deepcopy(circuit)
    for name, (kind, signal, arguments, law) in circuit.measures.items():
        if law:
            continue
        circuit.signals[f"of_{name}"] = signal
        if kind in ("final", "at"):
            circuit.states[name] = State("0", "V")
            circuit.events[name] = Event({name: signal}, start=arguments[0] if arguments else "T")
        elif kind in ("average", "rms"):
            power = 1 if kind == "average" else 2
            circuit.states[name] = State(f"({signal})**{power} / (T - {arguments[0]})", f"V**{power}")
            circuit.events[name] = Event({name: "0"}, start=arguments[0])
        elif kind == "highest":
            circuit.landmarks.append(circuit.numbers[arguments[0]])
    return circuit


def peak_of_filtered_noise(duration, deviation):
    """Return the distribution of the peak of an Ornstein-Uhlenbeck process from 0, over so many time constants.

    The chance to stay below a barrier solves Kolmogorov's backward equation, here by the eigenfunctions of its
    symmetric form, -ψ'' + (x²/4 - 1/2) ψ.
    """
    spacing, below = 0.02, 350
    barriers, staying = np.arange(0, 351, 5), [0.0]
    for barrier in barriers[1:]:
        x = spacing * np.arange(-below, barrier)
        diagonal, beside = 2 / spacing**2 + x**2 / 4 - 0.5, np.full(len(x) - 1, -1 / spacing**2)
        rates, modes = linalg.eigh_tridiagonal(diagonal, beside, select="i", select_range=(0, 4))
        rates += spacing**2 / 64  # what the differences take from the lowest rate, which is 0 without a barrier
        staying.append(float((np.exp(-rates * duration) * modes[below]) @ (np.exp(-(x**2) / 4) @ modes)))
    masses = np.diff(staying).clip(0) * (barriers[1:] * spacing < 6.5)
    return stats.rv_histogram((masses, barriers * spacing * deviation), density=False)


class Reference:
    """One chip of a circuit, with the mismatch factor `m`, at the corner with the factor `k`."""

    def __init__(self, circuit, m=1.0, k=1.0):
        self._circuit = circuit = _with_measures_as_states(circuit)
        self._constants = circuit.numbers | {"T": circuit.span, "m": float(m), "k": float(k)}
        self._numbers, self._arrays = _OF_NUMBERS | self._constants, _OF_ARRAYS | self._constants
        self._pulses = {name: each for name, each in circuit.signals.items() if isinstance(each, Pulse)}
        self._comparisons = {name: each.level for name, each in circuit.signals.items() if isinstance(each, Above)}
        self._comparisons |= {name: event.when for name, event in circuit.events.items() if event.when}
        self._sizes = np.array([self.value(state.size) for state in circuit.states.values()])
        self._rates = self._function([state.drift for state in circuit.states.values()], self._numbers)
        self._levels = self._function(self._comparisons.values(), self._arrays)
        self._resets = {
            name: self._function([event.values.get(state, state) for state in circuit.states], self._numbers)
            for name, event in circuit.events.items()
        }
        self._pieces, self._fired = [], []  # the events that fire at the end of each piece
        self._last = self._simulate()

    def value(self, expression):
        """Return the value of an expression of the circuit's numbers."""
        laws = {"invgauss": stats.invgauss, "lognorm": stats.lognorm, "peak_of_filtered_noise": peak_of_filtered_noise}
        return eval(expression, _OF_NUMBERS | laws | self._constants)

    def _function(self, expressions, names):
        """Return the function from the states and the time within a piece to these `expressions`."""
        lines = [f"{', '.join(self._circuit.states)}, = states", "t = start + since"]
        for name, signal in self._circuit.signals.items():
            if isinstance(signal, Pulse):
                lines.append(f"{name} = {name}_value + {name}_rate * since")
            elif not isinstance(signal, Above):
                lines.append(f"{name} = {signal.solution if isinstance(signal, Balance) else signal}")
        lines.append(f"return [{', '.join(expressions)}]")
        exec("def function(states, since):\n    " + "\n    ".join(lines), names)
        return names.pop("function")

    def _hold(self, held):
        self._numbers.update(held)
        self._arrays.update(held)

    def _repeats(self, start, period):
        first = self.value(start)
        return np.arange(first, self._circuit.span, self.value(period)) if period else np.array([first])

    def _knots(self, pulse):
        edge, width = self.value(pulse.edge), self.value(pulse.width)
        return (self._repeats(pulse.delay, pulse.period)[:, None] + np.cumsum([0, edge, width, edge])).ravel()

    def _integrate(self, held, states, times):
        """Return the piece that begins with these `states` at `times[0]`."""
        self._hold(held)
        first, length = times[0], times[-1] - times[0]

        def rates(y, theta):
            return [length * rate for rate in self._rates(y.tolist(), first + theta * length)]

        with warnings.catch_warnings(action="error", category=ODEintWarning):
            found = odeint(
                rates, states, (times - first) / length, rtol=1e-11, atol=1e-11 * self._sizes, hmax=0.05, mxstep=10**5
            )
        return _Piece(held, times, found)

    def _read(self, function, piece):
        self._hold(piece.held)
        found = function(piece.states.T, piece.times)
        return np.array([np.broadcast_to(each, piece.times.shape) for each in found]).reshape(-1, len(piece.times))

    def _zoomed(self, piece, first, last):
        times = np.linspace(piece.times[first], piece.times[last], _ZOOM + 1)
        return self._integrate(piece.held, piece.states[first], times)

    def _narrowed(self, piece, after, has_changed):
        """Return the time and the states just past a change that is first seen at the point `after`."""
        for _ in range(_ZOOMS):
            if piece.times[after] - piece.times[after - 1] < 1e-12 * self._circuit.span:
                break
            finer = self._zoomed(piece, after - 1, after)
            if not (changed := has_changed(finer)[1:]).any():
                break
            piece, after = finer, 1 + changed.argmax()
        return piece.times[after], piece.states[after]

    def _held_at(self, start, end, states, knots):
        held = {"start": start} | dict.fromkeys(self._comparisons, 0.0)
        for name, times in knots.items():
            passed = np.searchsorted(times, (start + end) / 2)
            rate = (0, 1, 0, -1)[passed % 4] and (0, 1, 0, -1)[passed % 4] / (times[passed] - times[passed - 1])
            held[f"{name}_value"] = float((passed % 4 >= 2) + rate * (start - times[passed - 1]))
            held[f"{name}_rate"] = float(rate)
        levels = self._read(self._levels, _Piece(held, np.zeros(1), states[None]))
        return held | {name: float(level > 0) for name, level in zip(self._comparisons, levels[:, 0], strict=True)}

    def _piece(self, held, states, length, period):
        """Return the piece of this `length`, or up to the first change of a comparison."""
        even = np.linspace(0, 1, _POINTS_PER_PERIOD * math.ceil(length / period) + 1)
        piece = self._integrate(held, states, length * np.r_[0, np.geomspace(1e-9, 0.8 * even[1], 60), even[1:]])
        modes = np.array([held[name] > 0 for name in self._comparisons], bool)[:, None]

        def has_changed(piece):
            return ((self._read(self._levels, piece) > 0) != modes).any(0)

        if not (changed := has_changed(piece)[1:]).any():
            return piece
        time, states = self._narrowed(piece, after := 1 + changed.argmax(), has_changed)
        return _Piece(held, np.append(piece.times[:after], time), np.vstack([piece.states[:after], states]))

    def _simulate(self):
        circuit = self._circuit
        knots = {name: self._knots(pulse) for name, pulse in self._pulses.items()}
        ticks = {name: self._repeats(each.start, each.every) for name, each in circuit.events.items() if each.start}
        stops = np.unique(np.concatenate([[circuit.span], circuit.landmarks, *knots.values(), *ticks.values()]))
        period = min([circuit.span / 16, *circuit.periods])
        time, states = 0.0, np.array([self.value(state.initial) for state in circuit.states.values()], float)
        for stop in stops[(stops > 0) & (stops <= circuit.span)]:
            while time < stop:
                end = stop if stop - time < (_PERIODS_PER_PIECE + 1) * period else time + _PERIODS_PER_PIECE * period
                piece = self._piece(self._held_at(time, end, states, knots), states, end - time, period)
                time, states = end if piece.times[-1] == end - time else time + piece.times[-1], piece.states[-1]
                levels = dict(zip(self._comparisons, self._read(self._levels, piece)[:, -1], strict=True))
                fired = [
                    name
                    for name, event in circuit.events.items()
                    if (levels[name] > 0 and not piece.held[name] if event.when else time in ticks[name])
                ]
                for name in fired:
                    states = np.array(self._resets[name](states, piece.times[-1]), float)
                self._pieces.append(piece)
                self._fired.append(fired)
                if len(self._pieces) > 5000:
                    raise ODEintWarning("A comparison chatters.")
        return dict(zip(circuit.states, states, strict=True))

    def _reader(self, expression):
        function = self._function([expression], self._arrays)
        return lambda piece: self._read(function, piece)[0]

    def waveform(self, signal):
        """Return a signal on the whole grid."""
        return np.concatenate(list(map(self._reader(signal), self._pieces)))

    def _highest(self, signal, opens):
        read, tops = self._reader(signal), []
        for piece in (each for each in self._pieces if each.held["start"] >= opens):
            values = read(piece)
            is_top = (values >= np.roll(values, 1)) & (values >= np.roll(values, -1))
            tops += [(values[top], top, piece) for top in sorted(np.flatnonzero(is_top), key=values.item)[-5:]]
        highest = -math.inf
        for value, top, piece in sorted(tops, key=lambda each: each[0])[-8:]:
            finer = self._zoomed(piece, max(top - 1, 0), min(top + 1, len(piece.times) - 1))
            highest = max(highest, value, read(finer).max())
        return highest

    def _changes(self, excess):
        """Return where an expression changes sign: whether it rises, its piece, and the first point past the change."""
        read, found, was_above = self._reader(excess), [], None
        for piece in self._pieces:
            above = read(piece) > 0
            before = np.r_[above[0] if was_above is None else was_above, above[:-1]]
            found += [(above[after], piece, after) for after in np.flatnonzero(above != before)]
            was_above = above[-1]
        return found, was_above

    def _time_of(self, excess, rises, piece, after):
        read = self._reader(excess)
        since = self._narrowed(piece, after, lambda finer: (read(finer) > 0) == rises)[0] if after else 0.0
        return piece.held["start"] + since

    def _crossing(self, excess, number):
        rising = [change for change in self._changes(excess)[0] if change[0]]
        return self._time_of(excess, *rising[number - 1]) if len(rising) >= number else math.nan

    def _settling(self, excess):
        changes, ends_outside = self._changes(excess)
        if ends_outside:
            return math.nan
        return self._time_of(excess, *changes[-1]) if changes else 0.0

    def expected(self, name):
        """Return a measure of a circuit without noise, or its mean in a linear one."""
        kind, signal, arguments, law = self._circuit.measures[name]
        if law:
            return Expected((self.value(law),), self.value(law))
        swing = float(np.ptp(self.waveform(signal)))
        if kind in ("crossing", "settling"):
            excess = f"{signal} - {arguments[0]}"
            excess = excess if kind == "crossing" else f"abs({excess}) - {arguments[1]}"
            moved = [f"{excess} + {side * _GRAZE * swing!r}" for side in (0, -1, 1)]
            times = [self._crossing(e, int(arguments[1])) if kind == "crossing" else self._settling(e) for e in moved]
            return Expected(tuple(times), float(np.nan_to_num(times).max()))
        value = self._highest(signal, self.value(arguments[0])) if kind == "highest" else self._last[name]
        value = math.sqrt(max(value, 0)) if kind == "rms" else value
        # A mean of brief pulses is far smaller than their swing, and must be right all the same.
        scale = min(swing, max(abs(value), 1e-3 * swing)) if kind in ("average", "rms") else swing
        return Expected((value,), max(scale, 1e-6 * self._constants["V"]))

    def _jacobian(self, function, piece):
        """Return that of a linear function of the states, in units of their sizes."""
        self._hold(piece.held)
        origin = np.array(function(piece.states[0], 0.0))
        columns = [np.array(function(piece.states[0] + moved, 0.0)) - origin for moved in np.diag(self._sizes)]
        return np.transpose(columns) / self._sizes[:, None]

    def _covariance(self):
        """Return the states' covariance at the end, in units of their sizes, by Van Loan's method with doubling."""
        count = len(self._sizes)
        amplitudes = self._function([each.noise or "0" for each in self._circuit.states.values()], self._numbers)
        covariance = np.zeros((count, count))
        for piece, fired in zip(self._pieces, self._fired, strict=True):
            rates = self._jacobian(self._rates, piece) * piece.times[-1]
            power = np.diag((np.array(amplitudes(piece.states[0], 0.0)) / self._sizes) ** 2) * piece.times[-1]
            doublings = max(0, math.ceil(math.log2(abs(rates).sum() + 1)))
            both = linalg.expm(np.block([[-rates, power], [np.zeros_like(rates), rates.T]]) / 2**doublings)
            flow = both[count:, count:].T
            added = flow @ both[:count, count:]
            for _ in range(doublings):
                added, flow = flow @ added @ flow.T + added, flow @ flow
            covariance = flow @ covariance @ flow.T + added
            for name in fired:
                reset = self._jacobian(self._resets[name], piece)
                covariance = reset @ covariance @ reset.T
        return covariance

    def distribution(self, name):
        """Return a measure's distribution over the noise."""
        if law := self._circuit.measures[name].law:
            return self.value(law)
        place = list(self._circuit.states).index(name)
        return stats.norm(self._last[name], math.sqrt(max(self._covariance()[place, place], 0)) * self._sizes[place])
