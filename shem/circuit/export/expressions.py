"""A circuit file's expressions in SPICE's words."""

import math
from collections.abc import Mapping
from itertools import pairwise

from shem.circuit.export import spice
from shem.circuit.export.switching import Edge
from shem.circuit.expressions.tree import Call, Expression

_SHORTEST_EDGE = 1e-9  # of the run's length
_SLACK = "1e-13*(abs({0}) + abs({1}))"  # ngspice rounds a number several times as it reads it
# Newton's iterations may stray below 0, where ngspice would stop at a root or a logarithm.
_FORMS = {
    "neg": "(0-{})",
    "sqrt": "sqrt(abs({}))",
    "log": "ln(abs({}))",
    "log10": "log10(abs({}))",
    "sigmoid": "(1/(1+exp(min(0-{}, 200))))",
    "clip": "min(max({}, {}), {})",
    **{sign: f"({{}} {sign} {{}})" for sign in "+-*/"},
    ">": f"((({{0}} - {{1}}) > ({_SLACK})) ? 1 : 0)",
    "<": f"((({{1}} - {{0}}) > ({_SLACK})) ? 1 : 0)",
    ">=": f"((({{1}} - {{0}}) > ({_SLACK})) ? 0 : 1)",
    "<=": f"((({{0}} - {{1}}) > ({_SLACK})) ? 0 : 1)",
    "==": f"((abs({{0}} - {{1}}) > ({_SLACK})) ? 0 : 1)",
    "!=": f"((abs({{0}} - {{1}}) > ({_SLACK})) ? 1 : 0)",
    "and": "((({} != 0) && ({} != 0)) ? 1 : 0)",
    "or": "((({} != 0) || ({} != 0)) ? 1 : 0)",
    "not": "(({} == 0) ? 1 : 0)",
    "where": "(({} != 0) ? ({}) : ({}))",
    "sign": "sgn({})",
    "floor": "floor({0} + 1e-13*abs({0}))",
    "mod": "({0} - {1}*floor({0} / {1} + 1e-13*abs({0} / {1})))",
    "round": "nint({})",
}


class Writer:
    """Writes expressions in the words that .param lines and behavioural sources read alike.

    `terms` has the words for each name, and `units` the size of each switch's level.
    """

    def __init__(self, terms: Mapping[str, str], span: float, units: Mapping[str, float] | None = None) -> None:
        self._terms, self._units, self._edge = terms, units or {}, spice.number(span * _SHORTEST_EDGE)

    def write(self, expression: Expression) -> str:
        if isinstance(expression, float):
            return spice.number(abs(expression)) if expression >= 0 else f"(0{spice.number(expression)})"
        if isinstance(expression, str):
            return self._terms[expression]
        assert isinstance(expression, Call), "arrays are written out beforehand"
        name, arguments = expression.function, [self.write(argument) for argument in expression.arguments]
        if isinstance(expression.static, Edge):
            return _switch(name, arguments, expression.static, self._units[str(expression.arguments[0])])
        if name == "**":
            return _power(arguments[0], arguments[1], expression.arguments[1])
        if name in ("min", "max"):
            return _paired(f"{name}({{}}, {{}})", arguments)
        if name == "pulse":
            return self._pulse(*arguments)
        if name == "pwl":
            ramps = [
                f"({high} - {low})*{self._ramp(f'time - {start}', f'{end} - {start}')}"
                for (start, low), (end, high) in pairwise(zip(arguments[::2], arguments[1::2], strict=True))
            ]
            return _paired(_FORMS["+"], [arguments[1], *ramps])
        return _FORMS.get(name, f"{name}({{}})").format(*arguments)

    def _ramp(self, elapsed: str, duration: str) -> str:
        return f"min(max(({elapsed}) / max({duration}, {self._edge}), 0), 1)"

    def _pulse(self, low: str, high: str, delay: str, rise: str, fall: str, width: str, period: str = "") -> str:
        """Write a pulse as a formula: SPICE's PULSE reads a duration of 0 as a default, and its levels cannot vary."""
        t = f"time - {delay}"
        t += f" - {period}*floor(max({t}, 0) / {period})" if period else ""
        return f"({low} + ({high} - {low})*({self._ramp(t, rise)} - {self._ramp(f'{t} - {rise} - {width}', fall)}))"


def _switch(name: str, arguments: list[str], edge: Edge, unit: float) -> str:
    """Write a comparison of a level with 0, the floor of a level, or a `where` whose condition is a share."""
    level = arguments[0]
    if name == "where":  # a branch that has no share is not evaluated, since it may have no value
        first, second = f"{level}*{arguments[1]}", f"(1 - {level})*{arguments[2]}"
        return f"((({level} > 1e-9) ? ({first}) : 0) + (({level} < 0.999999999) ? ({second}) : 0))"
    if name == "floor":
        raised = f"({level} + {edge.tie * max(unit, 1) + edge.ramp})"
        return (
            f"(floor{raised} - 1 + min(({raised} - floor{raised}) / {edge.ramp}, 1))" if edge.ramp else f"floor{raised}"
        )
    sides = {">": level, "<=": level, "<": f"(0-{level})", ">=": f"(0-{level})"}
    past = f"({sides.get(name, f'abs({level})')} / {unit} - {edge.tie})"
    beyond = f"min(max({past} / {edge.ramp}, 0), 1)" if edge.ramp else f"(({past} > 0) ? 1 : 0)"
    return beyond if name in (">", "<", "!=") else f"(1 - {beyond})"


def _paired(form: str, items: list[str]) -> str:
    """Join the items two at a time, so that a long list does not nest deeply."""
    half = len(items) // 2
    return form.format(_paired(form, items[:half]), _paired(form, items[half:])) if half else items[0]


def _power(base: str, exponent: str, literal: Expression) -> str:
    """Write a power so that ngspice keeps the sign of the base, and meets no infinite derivative of a root at 0."""
    if not isinstance(literal, float):
        return (
            f"(pow(max(abs({base}), 1e-100), {exponent}) * (1 + min(sgn({base}), 0)*(1 - cos({math.pi}*{exponent}))))"
        )
    size = f"pow(max(abs({base}), 1e-100), {exponent})"
    return f"(sgn({base})*{size})" if literal % 2 == 1 else size
