"""Rewrite a circuit's comparisons and steps into forms that ngspice can follow. Does not load JAX.

An implicit step has no solution where a hard switch drives its own level back across the bound, as an ideal diode does.
So in the equations, a switch of moving states becomes a narrow ramp, in which Newton's method finds one. The ramp lies
to one side of the bound, so that a tie still comes out as written. Events keep hard switches, since they only sample.

Each switch's level becomes a signal of its own. It then has a unit of its own size, in which the ramp is measured.
"""

from dataclasses import replace
from typing import NamedTuple

from shem.circuit.description import Circuit, EventSpec
from shem.circuit.expressions.tree import COMPARISONS, CONDITIONS, Call, Expression, names, nodes

_RAMP = 1e-5
_TIE, _TIE_OF_TIME = 1e-8, 1e-12  # a state has gathered more rounding than the time has
_STEPS = ("sign", "floor", "round", "mod")


class Edge(NamedTuple):
    """How a switch is written, in its level's unit. It is the `static` part of the switch's call."""

    tie: float  # a level so near to its bound is on it
    ramp: float  # 0 for a hard switch


class _Use(NamedTuple):
    """What an expression is for: the equations, an event on a condition, or the clock whose `tick` replaces `t`."""

    is_smooth: bool = False
    tick: Expression | None = None


_EQUATION, _EVENT = _Use(is_smooth=True), _Use()


def _call(function: str, *arguments: Expression) -> Call:
    return Call(function, arguments)


def _difference(first: Expression, second: Expression) -> Expression:
    return first if second == 0 else _call("-", first, second)


def switches(circuit: Circuit) -> list[Call]:
    """Return the switches of a rewritten circuit that act between its events, or set one off."""
    roots = [state.drift for state in circuit.states.values()]
    roots += [event.when for event in circuit.events.values() if event.when is not None]
    trees = roots + [circuit.signals[name] for name in circuit.reached(*roots) & circuit.signals.keys()]
    return [node for tree in trees for node in nodes(tree) if isinstance(node, Call) and node.static]


def with_edges(circuit: Circuit) -> Circuit:
    """Return a circuit of scalars with an `Edge` on each switch that changes within the run."""
    rewriter = _Rewriter(circuit)
    for name in circuit.signals:
        rewriter.rewritten(name, _EQUATION)
    states = {
        name: replace(state, drift=rewriter.rewritten(state.drift, _EQUATION)) for name, state in circuit.states.items()
    }
    events = {name: rewriter.event(event) for name, event in circuit.events.items()}
    return replace(circuit, signals=rewriter.signals, states=states, events=events)


class _Rewriter:
    """Gathers the `signals` in an order in which they can be evaluated: the circuit's own, and those that it adds."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self.signals: dict[str, Expression] = {}
        self._copies: dict[tuple[str, _Use], str] = {}
        self._taken = {*circuit.parameters, *circuit.signals, *circuit.states, *circuit.waveforms}
        self._moving = {name for name, state in circuit.states.items() if state.drift != 0}
        self._of_states, self._varying = set(circuit.states), {"t", *circuit.states, *circuit.waveforms}
        self._conditions: set[str] = set()  # the signals that lie from 0 to 1
        self._differing = {"t"}  # the names that an event sees otherwise than the equations do
        for name, signal in circuit.signals.items():
            steps = any(
                isinstance(node, Call) and node.function in (*CONDITIONS, *_STEPS, "where") for node in nodes(signal)
            )
            if steps or names(signal) & self._differing:
                self._differing.add(name)

    def _define(self, name: str, expression: Expression) -> str:
        self.signals[name] = expression
        used = names(expression)
        for group in (self._moving, self._of_states, self._varying):
            group.update([name] if used & group else [])
        return name

    def _added(self, stem: str, expression: Expression) -> str:
        name = f"{stem}_{len(self.signals)}"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return self._define(name, expression)

    def event(self, event: EventSpec) -> EventSpec:
        if event.when is not None:
            use, event = _EVENT, replace(event, when=self._truth(event.when, _EVENT))
        else:  # the netlist's event comes a little after its tick, where `t <= 0.5` would no longer hold
            tick = first = event.start or 0.0
            if event.every is not None:
                count = _call("round", _call("/", _difference("t", first), event.every))
                tick = _call("+", first, _call("*", event.every, count))
            use = _Use(tick=tick)
        return replace(event, sets={name: self.rewritten(value, use) for name, value in event.sets.items()})

    def _name(self, name: str, use: _Use) -> Expression:
        if name == "t" and use.tick is not None:
            return use.tick
        if name not in self._circuit.signals:
            return name
        use = use if name in self._differing else _EQUATION
        if (name, use) not in self._copies:
            own = self._circuit.signals[name]
            signal = self.rewritten(own, use)
            self._copies[name, use] = copy = (
                self._define(name, signal) if use is _EQUATION else self._added(name, signal)
            )
            self._conditions.update([copy] if isinstance(own, Call) and own.function in CONDITIONS else [])
        return self._copies[name, use]

    def _edge(self, level: Expression, use: _Use) -> Edge:
        used = names(level)
        tie = _TIE if used & self._of_states or use.tick is not None else _TIE_OF_TIME
        return Edge(tie, _RAMP if use.is_smooth and used & self._moving else 0.0)

    def _compared(self, sign: str, first: Expression, second: Expression, use: _Use) -> Call:
        if not names(first, second) & self._varying:
            return _call(sign, first, second)
        level = self._added("level", _difference(first, second))
        return Call(sign, (level, 0.0), static=self._edge(level, use))

    def _floor(self, argument: Expression, use: _Use) -> Call:
        level = self._added("level", argument)
        return Call("floor", (level,), static=self._edge(level, use))

    def _truth(self, expression: Expression, use: _Use) -> Expression:
        """Rewrite an expression that stands as a condition, to one that lies from 0 to 1."""
        value = self.rewritten(expression, use)
        is_condition = isinstance(expression, Call) and expression.function in CONDITIONS
        return value if is_condition or value in self._conditions else self._compared("!=", value, 0.0, use)

    def rewritten(self, expression: Expression, use: _Use) -> Expression:
        if not isinstance(expression, Call):
            return self._name(expression, use) if isinstance(expression, str) else expression
        function, arguments = expression.function, expression.arguments
        if function in ("and", "or"):
            return _call("min" if function == "and" else "max", *(self._truth(each, use) for each in arguments))
        if function == "not":
            return _call("-", 1.0, self._truth(arguments[0], use))
        if function == "where":
            share, branches = self._truth(arguments[0], use), [self.rewritten(each, use) for each in arguments[1:]]
            if (edge := self._edge(share, use)).ramp:
                return Call("where", (self._added("share", share), *branches), static=edge)
            return _call("where", share, *branches)
        operands = [self.rewritten(each, use) for each in arguments]
        if function in COMPARISONS:
            return self._compared(function, operands[0], operands[1], use)
        if function in _STEPS and names(*operands) & self._varying:
            return self._step(function, operands, use)
        return _call(function, *operands)

    def _step(self, function: str, operands: list[Expression], use: _Use) -> Expression:
        x = operands[0]
        if function == "sign":
            above = self._compared(">", x, 0.0, use)
            return _call("-", above, replace(above, function="<"))
        if function == "mod":
            x = x if isinstance(x, str) else self._added("dividend", x)
            return _call("-", x, _call("*", operands[1], self._floor(_call("/", x, operands[1]), use)))
        if function == "floor":
            return self._floor(x, use)
        return self._floor(_call("+", x, 0.5), use) if self._edge(x, use).ramp else _call("round", x)
