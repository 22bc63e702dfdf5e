"""A circuit file as a behavioural netlist.

SPICE's tolerances are absolute, and the same for every node. So each state and signal is a node in units of its own
size, and each state has a second node in its physical unit, which is the one that is measured.
"""

from collections.abc import Mapping

import numpy as np

from shem.circuit.description import Circuit, EventSpec
from shem.circuit.export import spice
from shem.circuit.export.expressions import Writer
from shem.circuit.export.scalars import written_out
from shem.circuit.export.scales import breakpoints, point, settled, sizes
from shem.circuit.expressions.numpy_values import value
from shem.circuit.expressions.tree import Expression
from shem.errors import ShemError
from shem.model.data.piecewise import Lines

_STEPS, _STEPS_WITH_EVENTS = 5000, 50_000  # ngspice finds a condition's crossing only to within a step
_WINDOW = 1e-6  # of the run's length: how long an event takes
_MOST_TICKS = 10_000
_MOST_PIECES = 20_000


def netlist(circuit: Circuit, design: Mapping[str, np.ndarray]) -> str:
    with np.errstate(all="ignore"):
        return _Netlist(*written_out(circuit, design)).text()


class _Netlist:
    def __init__(self, circuit: Circuit, remarks: list[str]) -> None:
        """Prepare to write a circuit of scalars, each of whose parameters has a value."""
        self._circuit, self._remarks, self._span = circuit, remarks, float(circuit.readout[-1])
        self._formulas: dict[str, Expression] = {name: spec.value or 0.0 for name, spec in circuit.parameters.items()}
        self._constants: dict[str, float] = {}
        for name, formula in self._formulas.items():
            self._constants[name] = value(formula, self._constants)
        guess = np.array([value(state.initial, self._constants) for state in circuit.states.values()])
        initial = settled(circuit, self._constants, 0.0, guess, circuit.start == "steady")
        self._units = sizes(circuit, self._constants, initial)
        self._start = point(circuit, self._constants, 0.0, initial)

        self._words, self._nodes = spice.identifiers(self._formulas), spice.identifiers(circuit.states, bare=False)
        self._signals = spice.identifiers(circuit.signals, bare=False)
        self._scaled = {name: f"x_{word}" for name, word in self._nodes.items()}
        self._scaled |= {name: f"s_{word}" for name, word in self._signals.items()}
        terms = {name: f"{{{word}}}" for name, word in self._words.items()} | {"t": "time"}
        terms |= {name: f"({self._units[name]}*v({node}))" for name, node in self._scaled.items()}
        self._sources = spice.identifiers(circuit.waveforms, bare=False)
        terms |= {name: f"v(w_{word})" for name, word in self._sources.items()}
        self._fixed, self._varying = Writer(self._words, self._span), Writer(terms, self._span)

    def text(self) -> str:
        circuit, span = self._circuit, self._span
        renamed = self._words | self._nodes | self._signals | self._sources
        body = [f"* {remark}" for remark in self._remarks]
        body += [f"* {word} stands for {name!a}" for name, word in renamed.items() if word != name]
        for name, formula in self._formulas.items():
            text = spice.number(formula) if isinstance(formula, float) else f"{{{self._fixed.write(formula)}}}"
            body.append(f".param {self._words[name]}={text}")
        body.append("* States x and signals s are in units of their own size. The nodes out are in physical units.")
        for name, signal in circuit.signals.items():
            node = self._scaled[name]
            body += [f"B{node} {node} 0 V={self._varying.write(signal)} / {self._units[name]}", self._guess(name)]
        for name, column in circuit.waveforms.items():
            body += self._waveform(name, column.lines) if column.lines else []
        for name in circuit.states:
            body += self._state(name)
        for number, (name, event) in enumerate(circuit.events.items()):
            body += self._event(number, name, event)
        if len(times := breakpoints(circuit, self._constants)):
            body.append("* This source drives nothing. It makes the analysis step on each breakpoint of the sources.")
            body.append(f"Vbreakpoints breakpoints 0 PWL(0 0 {' '.join(f'{spice.number(time)} 0' for time in times)})")
        # ngspice adds gmin × 1e-20 to every divisor, which would show beside a product of small capacitances.
        options = f"method=gear trtol=0.005 gmin=1e-60 vntol=1e-9 abstol=1e-9 chgtol={1e-3 * span:g} itl4=100"
        if circuit.events:
            options += " xtrtol=1 chgtol=" + spice.number(span)
        measures = {word: f"out_{word}" for word in self._nodes.values()}
        end = span + self._delay(len(circuit.events)) if circuit.events else span
        steps = _STEPS_WITH_EVENTS if circuit.events else _STEPS
        title = "a circuit file with its inputs at their mean"
        return spice.deck(title, body, end, measures, steps, options, steady=circuit.start == "steady")

    def _waveform(self, name: str, lines: Lines) -> list[str]:
        """Return a PWL source. SPICE's times must rise, so a piece that ends on a jump ends a little early."""
        if len(lines.starts) > _MOST_PIECES:
            raise ShemError(f"The waveform '{name}' has more than {_MOST_PIECES:,} pieces, too many for a netlist.")
        early = lines.times[1:] - _WINDOW * np.diff(lines.times)
        points = np.stack([lines.times[:-1], lines.starts, early, lines.ends], axis=1).reshape(-1, 2)
        wanted = np.stack([np.ones(len(early), bool), lines.ends != np.append(lines.starts[1:], np.nan)], axis=1)
        node = f"w_{self._sources[name]}"
        return [f"V{node} {node} 0 PWL({' '.join(map(spice.number, points[wanted.ravel()].ravel()))})"]

    def _guess(self, name: str) -> str:
        first = np.nan_to_num(self._start[name] / self._units[name], posinf=0, neginf=0)
        card = ".nodeset" if self._circuit.start == "steady" else ".ic"
        return f"{card} v({self._scaled[name]})={spice.number(first)}"

    def _state(self, name: str) -> list[str]:
        state, node, unit = self._circuit.states[name], self._scaled[name], self._units[name]
        measured = f"Eout_{self._nodes[name]} out_{self._nodes[name]} 0 {node} 0 {unit}"
        if state.balanced:
            start = self._start
            nudged = [start[each] + 1e-6 * unit if each == name else start[each] for each in self._circuit.states]
            moved = point(self._circuit, self._constants, 0.0, np.array(nudged))
            change = value(state.drift, moved) - value(state.drift, start)
            conductance = spice.number(np.nan_to_num(-1e-6 / change, nan=1, posinf=1, neginf=1))
            source = f"B{node} 0 {node} I={{{conductance}}} * {self._varying.write(state.drift)}"
            return [source, self._guess(name), measured]
        current = f"{spice.number(self._span / unit)} * {self._varying.write(state.drift)}"
        lines = spice.integrator(node, current, str(self._span), f"{self._fixed.write(state.initial)} / {unit}")
        if self._circuit.start == "steady" and state.drift != 0:
            lines[-1] = self._guess(name)
        return [*lines, measured]

    def _delay(self, number: int) -> float:
        """Return an event's delay, by which those that coincide take their turns in the file's order."""
        return (1 + 3 * number) * _WINDOW * self._span

    def _event(self, number: int, name: str, event: EventSpec) -> list[str]:
        """Return an event's lines: a node tracks each new value, and holds it for the state while a pulse is high."""
        fire, window, strong = f"fire{number}", _WINDOW * self._span, spice.number(40 / _WINDOW)
        edge, delay = spice.number(window / 10), self._delay(number)
        lines = [f"* The event {name!a}"]
        if event.when is None:
            first = value(event.start or 0.0, self._constants)
            period = value(event.every or 2 * self._span, self._constants)
            if self._span / period > _MOST_TICKS:
                raise ShemError(
                    f"events.{name} ticks more than {_MOST_TICKS:,} times, which the netlist cannot follow."
                )
            start = f"{{{self._fixed.write(event.start or 0.0)} + {spice.number(delay)}}}"
            every = f"{{{self._fixed.write(event.every or 2 * self._span + first)}}}"
            lines.append(f"V{fire} {fire} 0 PULSE(0 1 {start} {edge} {edge} {spice.number(window)} {every})")
        else:
            true, armed = f"({self._varying.write(event.when)} != 0)", f"armed{number}"
            lines += spice.integrator(armed, f"({true} ? 0 : {strong} * (1 - v({armed})))", str(self._span))
            lines += [
                f"Bwhen{number} when{number} 0 V=(({true} && (v({armed}) > 0.5)) ? 1 : 0)",
                f"A{fire} when{number} 0 0 {fire} shot{number}",
                f".model shot{number} oneshot(cntl_array=[-1 1] pw_array=[{window} {window}] clk_trig=0.5 out_low=0 "
                f"out_high=1 rise_time={edge} fall_time={edge} rise_delay={spice.number(delay)} fall_delay=0)",
            ]
        for state, new in event.sets.items():
            if self._circuit.states[state].balanced:
                raise ShemError(f"events.{name} sets the balanced state '{state}', which a netlist cannot do.")
            node, held = self._scaled[state], f"new{number}_{self._nodes[state]}"
            wanted = f"{self._varying.write(new)} / {self._units[state]}"
            following = f"{strong} * max(1 - 2 * v({fire}), 0) * ({wanted} - v({held}))"
            lines += spice.integrator(held, following, str(self._span))
            lines.append(f"Bset_{held} 0 {node} I={strong} * max(2 * v({fire}) - 1, 0) * (v({held}) - v({node}))")
        return lines
