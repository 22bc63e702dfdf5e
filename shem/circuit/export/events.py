"""A circuit's events as a netlist: each works a sample-and-hold, in a brief sequence of phases.

For each state that an event sets, a node tracks the new value. When the event fires, that node holds, and the state is
tied to it for a few steps, which copies a level to the last digit. ngspice would take hundreds of steps over each such
jump if its error control saw it. So these nodes have a capacitance that is too small for it to notice.

A clock is a PULSE source, whose breakpoints mark the phases. An event on a condition has a *timer*, an RC node that
rises from 0 to 1 once the condition holds. Error control does see that node, so it finds the time of the crossing and
steps through every phase. A second node *arms* the event until it has fired, and again once the timer has fallen.
"""

from collections.abc import Mapping

from shem.circuit.description import Circuit, EventSpec
from shem.circuit.export import spice
from shem.circuit.export.expressions import Writer
from shem.circuit.expressions.numpy_values import value
from shem.errors import ShemError

# Capacitances, beside that of an ordinary state. The timer's gives it about ten steps in a time constant.
UNWATCHED, _TIMER = 1e-12, 2e-3
_TIE_CONDUCTANCE = 1e6  # with UNWATCHED, a time constant of 1e-18 of the run

_MOST_TICKS = 10_000
_MOST_RIVALS = 20_000  # pairs of events that must take turns

# Times, as shares of the run.
_WINDOW = 1e-7  # of a tick; ngspice 39 loses the breakpoints of a shorter PULSE
_AFTER_EDGES = 3e-9  # a tick sees the value that a source has after an edge at the same time
_TIME_CONSTANT = 1e-8  # of a timer
_FIRST_STEP = 5e-10  # the longest with which a timer may start
_RATED_STEP = 2e-6  # error control itself rejects a longer one

# The values of a timer, in the order in which it passes them on its way up.
_REARMS, _PENDING, _LATCHED, _WAITS, _COMMITTED = 0.03, 0.05, 0.1, 0.18, 0.22
_HOLDS, _TIES, _RELEASES, _DISARMS = 0.25, 0.35, 0.65, 0.7


class Events:
    """Writes the events of a circuit of scalars, whose states have these `nodes` and `units`.

    `start` has the value of every name at time 0. `fixed` writes for .param lines, and `varying` for sources.
    """

    def __init__(
        self,
        circuit: Circuit,
        start: Mapping[str, float],
        fixed: Writer,
        varying: Writer,
        nodes: Mapping[str, str],
        units: Mapping[str, float],
    ) -> None:
        self._circuit, self._start, self._fixed, self._varying = circuit, start, fixed, varying
        self._nodes, self._units, self._span = nodes, units, float(circuit.readout[-1])
        self._events = list(circuit.events.values())
        self._clocks = [number for number, event in enumerate(self._events) if event.when is None]
        self._reads = [circuit.reached(*event.sets.values()) | event.sets.keys() for event in self._events]

    @property
    def duration(self) -> float:
        """The time within which the events of one instant are over, with the first few that they set off."""
        timers = min(len(self._events) - len(self._clocks), 8)
        return (2 * len(self._clocks) * _WINDOW + 4 * timers * _TIME_CONSTANT) * self._span

    def lines(self) -> list[str]:
        lines, pairs = [], 0
        for number, (name, event) in enumerate(self._circuit.events.items()):
            lines.append(f"* The event {name!a}")
            if event.when is None:
                lines += self._clock(number, name, event)
            else:
                rivals = self._rivals(number)
                if (pairs := pairs + len(rivals)) > _MOST_RIVALS:
                    raise ShemError(
                        f"events.{name} shares states with {len(rivals):,} other events, which the netlist cannot "
                        "follow. Export a smaller circuit, or the design with --format json or csv."
                    )
                lines += self._timer(number, event, rivals)
            lines += self._sample_and_hold(number, name, event)
        return lines

    def _rivals(self, number: int) -> list[int]:
        """Return the events that set a state which this one uses, or use one which it sets."""
        sets, reads = self._events[number].sets, self._reads[number]
        return [
            other
            for other, event in enumerate(self._events)
            if other != number and not (reads.isdisjoint(event.sets) and self._reads[other].isdisjoint(sets))
        ]

    def _is_holding(self, number: int) -> str:
        if number in self._clocks:
            return f"(v(tick{number}) > 0.01)"
        return f"((v(armed{number}) > 0.5) && (v(timer{number}) > {_HOLDS}))"

    def _is_tied(self, number: int) -> str:
        if number in self._clocks:
            return f"(v(tick{number}) > 0.99)"
        return f"((v(armed{number}) > 0.5) && (v(timer{number}) > {_TIES}) && (v(timer{number}) < {_RELEASES}))"

    def _goes_first(self, other: int, number: int) -> str:
        """Return whether the event `other` is under way, or is due and comes earlier in the file."""
        if other in self._clocks or other > number:
            return self._is_holding(other)
        return f"((v(armed{other}) > 0.5) && (v(timer{other}) > {_PENDING}))"

    def _clock(self, number: int, name: str, event: EventSpec) -> list[str]:
        """Return a clock's sources. Clocks that tick together take their turns in the file's order.

        Where rounding lands it just before a tick, ngspice 46 sets no further breakpoint, and steps over the tick. So a
        second source has a breakpoint in the middle of each.
        """
        first = value(event.start or 0.0, self._start)
        if self._span / value(event.every or 2 * self._span, self._start) > _MOST_TICKS:
            raise ShemError(f"events.{name} ticks more than {_MOST_TICKS:,} times, which the netlist cannot follow.")
        delay = (_AFTER_EDGES + 2 * self._clocks.index(number) * _WINDOW) * self._span
        window, edge = (spice.number(share * _WINDOW * self._span) for share in (1, 0.1))
        start = f"{self._fixed.write(event.start or 0.0)} + {spice.number(delay)}"
        every = self._fixed.write(event.every or 2 * self._span + first)
        return [
            f"Vtick{number} tick{number} 0 PULSE(0 1 {{{start}}} {edge} {edge} {window} {{{every}}})",
            f"Vmiddle{number} middle{number} 0 {spice.periodic_breakpoint(f'{start} + 0.6 * {window}', every)}",
        ]

    def _timer(self, number: int, event: EventSpec, rivals: list[int]) -> list[str]:
        """Return a condition's timer. Once latched it runs to its end, but first it waits for its `rivals`."""
        assert event.when is not None
        timer, armed, true = f"timer{number}", f"armed{number}", f"({self._varying.write(event.when)} > 0.5)"
        busy = " || ".join(self._goes_first(other, number) for other in rivals)
        goal = f"(((v({timer}) < {_COMMITTED}) && ({busy})) ? {_WAITS} : 1)" if rivals else "1"
        running = f"({true} || ((v({armed}) > 0.3) && (v({timer}) > {_LATCHED})))"
        arming = f"((v({timer}) > {_DISARMS}) ? (0 - v({armed})) : ((v({timer}) < {_REARMS}) ? (1 - v({armed})) : 0))"
        at_start = int(value(event.when, self._start))  # such a condition has to be false before it can fire
        return [
            *self._node(
                timer, _TIMER, f"{_TIMER / _TIME_CONSTANT:g} * (({running} ? {goal} : 0) - v({timer}))", at_start
            ),
            *self._node(armed, UNWATCHED, f"{UNWATCHED / _TIME_CONSTANT:g} * {arming}", 1 - at_start),
            *self._veto(number, running, at_start),
        ]

    def _veto(self, number: int, running: str, at_start: int) -> list[str]:
        """Return the nodes that make ngspice reject a step in which a timer starts, unless that step is short.

        ngspice underrates the error of a step that is far shorter than the last one, and could skip every phase in it.
        Such a step shows in the integral of the timer's age: one implicit step makes that age², and many make age² / 2.
        The veto's own equation then has no solution, so the step is cut.
        """
        age, area, veto = f"age{number}", f"area{number}", f"veto{number}"
        skipped = f"{running} && (v({area}) > 0.75 * v({age}) * v({age}) + {_FIRST_STEP**2 / 4:g})"
        lines = [f"B{veto} {veto} 0 V=(({skipped} && (v({age}) < {_RATED_STEP}) && (v({veto}) < 0.5)) ? 1 : 0)"]
        for node, rate, initial in ((age, "1", at_start), (area, f"v({age})", 0)):
            current = f"({running} ? ({UNWATCHED} * {rate}) : (0 - {_TIE_CONDUCTANCE} * v({node})))"
            lines += self._node(node, UNWATCHED, current, initial)
        return lines

    def _node(self, node: str, capacitance: float, current: str, initial: int = 0) -> list[str]:
        return spice.integrator(node, current, spice.number(capacitance * self._span), str(initial))

    def _sample_and_hold(self, number: int, name: str, event: EventSpec) -> list[str]:
        lines = []
        for state, new in event.sets.items():
            spec, node, unit = self._circuit.states[state], self._nodes[state], self._units[state]
            if spec.balanced:
                raise ShemError(f"events.{name} sets the balanced state '{state}', which a netlist cannot do.")
            held = f"new{number}_{node}"
            tracking = f"{_TIE_CONDUCTANCE} * ({self._varying.write(new)} / {unit} - v({held}))"
            holding = "0" if spec.drift == 0 else f"{UNWATCHED} * v(rate_{node})"  # so that the event takes no time
            if spec.drift != 0 and state not in self._circuit.reached(new):  # the old value's drift says nothing of it
                holding = f"({self._is_tied(number)} ? ({holding}) : 0)"
            lines += self._node(held, UNWATCHED, f"({self._is_holding(number)} ? ({holding}) : ({tracking}))")
            tie = f"{_TIE_CONDUCTANCE} * (v({held}) - v({node}))"
            lines.append(f"Bset_{held} 0 {node} I=({self._is_tied(number)} ? ({tie}) : 0)")
        return lines
