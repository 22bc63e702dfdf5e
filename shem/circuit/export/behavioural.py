"""A circuit file as a behavioural netlist.

SPICE's tolerances are absolute, and the same for every node. So each state and signal is a node in units of its own
size, and each state has a second node in its physical unit, which is the one that is measured.
"""

from collections.abc import Mapping

import numpy as np

from shem.circuit.description import Circuit
from shem.circuit.export import spice
from shem.circuit.export.events import UNWATCHED, Events
from shem.circuit.export.expressions import Writer
from shem.circuit.export.scalars import written_out
from shem.circuit.export.scales import point, settled, sizes
from shem.circuit.export.switching import switches, with_edges
from shem.circuit.export.timing import steps_and_sources
from shem.circuit.expressions.numpy_values import value
from shem.circuit.expressions.tree import Expression
from shem.errors import ShemError
from shem.model.data.piecewise import Lines

_FASTEST = 1e7  # units in a run: a state that runs away, as in a spike, must not outrun the event that resets it
_JUMP = 1e-6  # the share of a waveform's piece that a jump at its end takes
_LEAK = 100.0  # in a run, of the node that watches a state's motion: it keeps that node near its unit
_MOST_PIECES = 20_000


def netlist(circuit: Circuit, design: Mapping[str, np.ndarray]) -> str:
    with np.errstate(all="ignore"):
        scalars, remarks = written_out(circuit, design)
        return _Netlist(with_edges(scalars), remarks).text()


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
        self._fixed, self._varying = Writer(self._words, self._span), Writer(terms, self._span, self._units)
        self._events = Events(circuit, self._start, self._fixed, self._varying, self._scaled, self._units)
        self._jumping = {state for event in circuit.events.values() for state in event.sets}
        self._firing = {  # the states that set off their own reset
            state
            for event in circuit.events.values()
            if event.when is not None
            for state in circuit.reached(event.when) & event.sets.keys()
        }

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
        body += self._events.lines()
        steps, edges = steps_and_sources(circuit, self._constants)
        body += edges
        # ngspice adds gmin × 1e-20 to every divisor, which would show beside a product of small capacitances.
        options = "method=gear gmin=1e-60 vntol=1e-9 abstol=1e-9 itl4=100"
        if circuit.events or switches(circuit):
            options += f" trtol=0.1 chgtol={span:g} pivtol=1e-30 minbreak={1e-12 * span:g}"
        else:
            options += f" trtol=0.005 chgtol={1e-3 * span:g}"
        measures = {word: f"out_{word}" for word in self._nodes.values()}
        end, title = span + self._events.duration, "a circuit file with its inputs at their mean"
        return spice.deck(title, body, end, measures, steps, options, steady=circuit.start == "steady")

    def _waveform(self, name: str, lines: Lines) -> list[str]:
        """Return a PWL source. SPICE's times must rise, so a piece that ends on a jump ends a little early."""
        if len(lines.starts) > _MOST_PIECES:
            raise ShemError(f"The waveform '{name}' has more than {_MOST_PIECES:,} pieces, too many for a netlist.")
        early = lines.times[1:] - _JUMP * np.diff(lines.times)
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
        capacitance, watching = self._span, []
        if name in self._jumping:
            if state.drift != 0:
                rate, watcher = f"rate_{node}", f"moved_{node}"
                watching = spice.integrator(watcher, f"v({rate}) - {_LEAK} * v({watcher})", str(self._span))
                limited = f"{_FASTEST:g} * asinh({current} / {_FASTEST:g})" if name in self._firing else current
                watching.append(f"B{rate} {rate} 0 V={limited}")
            capacitance, current = UNWATCHED * self._span, f"{UNWATCHED} * v({rate})" if watching else "0"
        lines = spice.integrator(node, current, str(capacitance), f"{self._fixed.write(state.initial)} / {unit}")
        if self._circuit.start == "steady" and state.drift != 0:
            lines[-1] = self._guess(name)
        return [*lines, *watching, measured]
