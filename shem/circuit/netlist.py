"""A circuit file as a behavioural netlist.

SPICE's tolerances are absolute, and the same for every node. So each state and signal is a node in units of its own
size, and each state has a second node in its physical unit, which is the one that is measured.
"""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from shem.circuit import spice
from shem.circuit.expression import Expression
from shem.circuit.sizes import corners, point, sizes, value
from shem.circuit.spec import Circuit

_SHORTEST_EDGE = 1e-9  # of the run's length
# Newton's iterations may stray below 0, where ngspice would stop at a root or a logarithm.
_FORMS = {
    "neg": "(0-{})",
    "sqrt": "sqrt(abs({}))",
    "log": "ln(abs({}))",
    "log10": "log10(abs({}))",
    "sigmoid": "(1/(1+exp(min(0-{}, 200))))",
    "clip": "min(max({}, {}), {})",
    **{sign: f"({{}} {sign} {{}})" for sign in "+-*/"},
}


def netlist(circuit: Circuit, design: Mapping[str, np.ndarray]) -> str:
    span = float(circuit.readout[-1])
    formulas: dict[str, Expression] = {name: spec.mean for name, spec in circuit.inputs.items()}
    for name, spec in circuit.parameters.items():
        formulas[name] = float(design[name].item()) if spec.value is None else spec.value
    constants: dict[str, float] = {}
    with np.errstate(all="ignore"):
        for name, formula in formulas.items():
            constants[name] = value(formula, constants)
        initial = np.array([value(state.initial, constants) for state in circuit.states.values()])
        units, start = sizes(circuit, constants, initial), point(circuit, constants, 0.0, initial)

    words, nodes = spice.identifiers(formulas), spice.identifiers(circuit.states, bare=False)
    signals = spice.identifiers(circuit.signals, bare=False)
    scaled = {name: f"x_{word}" for name, word in nodes.items()} | {name: f"s_{word}" for name, word in signals.items()}
    terms = {name: f"{{{word}}}" for name, word in words.items()} | {"t": "time"}
    terms |= {name: f"({units[name]}*v({node}))" for name, node in scaled.items()}
    fixed, varying = _Writer(words, span), _Writer(terms, span)

    body = [f"* {word} stands for {name!a}" for name, word in (words | nodes | signals).items() if word != name]
    for name, formula in formulas.items():
        text = spice.number(formula) if isinstance(formula, float) else f"{{{fixed.write(formula)}}}"
        body.append(f".param {words[name]}={text}")
    body.append("* States x and signals s are in units of their own size. The nodes out are in physical units.")
    for name, signal in circuit.signals.items():
        node, first = scaled[name], np.nan_to_num(start[name] / units[name], posinf=0, neginf=0)
        body += [f"B{node} {node} 0 V={varying.write(signal)} / {units[name]}", f".ic v({node})={spice.number(first)}"]
    for name, state in circuit.states.items():
        current = f"{spice.number(span / units[name])} * {varying.write(state.drift)}"
        body += spice.integrator(scaled[name], current, str(span), f"{fixed.write(state.initial)} / {units[name]}")
        body.append(f"Eout_{nodes[name]} out_{nodes[name]} 0 {scaled[name]} 0 {units[name]}")
    if len(times := corners(circuit, constants)):
        body.append("* This source drives nothing. It makes the analysis step on each corner of the sources.")
        body.append(f"Vcorners corners 0 PWL(0 0 {' '.join(f'{spice.number(time)} 0' for time in times)})")
    # ngspice adds gmin × 1e-20 to every divisor, which would show beside a product of small capacitances.
    options = f"method=gear trtol=0.005 gmin=1e-60 vntol=1e-9 abstol=1e-9 chgtol={1e-3 * span:g} itl4=100"
    measures = {nodes[name]: f"out_{nodes[name]}" for name in circuit.states}
    return spice.deck("a circuit file with its inputs at their mean", body, span, measures, 5000, options)


class _Writer:
    """Expressions in the words that .param lines and behavioural sources read alike."""

    def __init__(self, terms: Mapping[str, str], span: float) -> None:
        self._terms, self._edge = terms, spice.number(span * _SHORTEST_EDGE)

    def write(self, expression: Expression) -> str:
        if isinstance(expression, float):
            return spice.number(abs(expression)) if expression >= 0 else f"(0{spice.number(expression)})"
        if isinstance(expression, str):
            return self._terms[expression]
        name, arguments = expression.function, [self.write(argument) for argument in expression.arguments]
        if name == "**":
            return _power(arguments[0], arguments[1], expression.arguments[1])
        if name in ("min", "max"):
            return _paired(f"{name}({{}}, {{}})", arguments)
        if name == "pulse":
            return self._pulse(*arguments)
        if name == "pwl":
            slopes = [
                f"({high} - {low})*{self._ramp(f'time - {start}', f'{end} - {start}')}"
                for (start, low), (end, high) in pairwise(zip(arguments[::2], arguments[1::2], strict=True))
            ]
            return _paired(_FORMS["+"], [arguments[1], *slopes])
        return _FORMS.get(name, f"{name}({{}})").format(*arguments)

    def _ramp(self, elapsed: str, duration: str) -> str:
        return f"min(max(({elapsed}) / max({duration}, {self._edge}), 0), 1)"

    def _pulse(self, low: str, high: str, delay: str, rise: str, fall: str, width: str, period: str = "") -> str:
        """SPICE's own PULSE reads a rise, fall or width of 0 as a default, and its levels cannot vary."""
        t = f"time - {delay}"
        t += f" - {period}*floor(max({t}, 0) / {period})" if period else ""
        return f"({low} + ({high} - {low})*({self._ramp(t, rise)} - {self._ramp(f'{t} - {rise} - {width}', fall)}))"


def _paired(form: str, items: list[str]) -> str:
    half = len(items) // 2
    return form.format(_paired(form, items[:half]), _paired(form, items[half:])) if half else items[0]


def _power(base: str, exponent: str, literal: Expression) -> str:
    """ngspice drops the sign of the base, and stops at the infinite slope of a root at 0."""
    if not isinstance(literal, float):
        return (
            f"(pow(max(abs({base}), 1e-100), {exponent}) * (1 + min(sgn({base}), 0)*(1 - cos({math.pi}*{exponent}))))"
        )
    size = f"pow(max(abs({base}), 1e-100), {exponent})"
    return f"(sgn({base})*{size})" if literal % 2 == 1 else size
