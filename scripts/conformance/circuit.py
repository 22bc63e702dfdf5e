"""A generated circuit. Its expressions are valid both in a circuit file and in Python."""

from dataclasses import dataclass, field
from typing import NamedTuple

import yaml


class State(NamedTuple):
    drift: str
    size: str  # of its signal, without any bias
    initial: str = "0"
    noise: str | None = None


class Pulse(NamedTuple):
    """SPICE's pulse from 0 to 1, with equal edges."""

    delay: str
    edge: str
    width: str
    period: str | None = None


class Balance(NamedTuple):
    residual: str
    solution: str  # in closed form, for the reference


class Above(NamedTuple):
    """1 where the `level` is above 0. One that is `hidden` only tells the reference where to look closely."""

    level: str
    hidden: bool = False


class Event(NamedTuple):
    """New values of states: as the level `when` rises through 0, or at the time `start` and `every` so often."""

    values: dict[str, str]
    when: str | None = None
    start: str | None = None
    every: str | None = None


class Measure(NamedTuple):
    """A waveform function of a signal, or "final" for its last value. A `law` is its closed form, in Python."""

    kind: str
    signal: str
    arguments: tuple[str, ...] = ()
    law: str | None = None

    def __str__(self):
        return self.signal if self.kind == "final" else f"{self.kind}({', '.join([self.signal, *self.arguments])})"


@dataclass
class Circuit:
    """Circuits of one *structure* differ only in their `numbers` and their `limit`.

    Expressions may use the run's length `T`, the chip's mismatch factor `m` and the corner's factor `k`.
    """

    span: float
    mismatch: float  # the deviation of log m
    corners: dict[str, float]
    blocks: list[str] = field(default_factory=list)
    numbers: dict[str, float] = field(default_factory=dict)
    signals: dict[str, str | Pulse | Balance | Above] = field(default_factory=dict)  # each uses only earlier ones
    states: dict[str, State] = field(default_factory=dict)
    events: dict[str, Event] = field(default_factory=dict)
    measures: dict[str, Measure] = field(default_factory=dict)
    limit: float = 0.0  # the most that the first measure may be
    periods: list[float] = field(default_factory=list)  # of whatever swings, for the reference's grid
    landmarks: list[float] = field(default_factory=list)  # times at which the reference must look

    @property
    def noisy(self):
        return any(state.noise for state in self.states.values())

    def structure(self):
        """Return the sections of its file that hold none of its `numbers`."""
        signals, states = {}, {}
        for name, signal in self.signals.items():
            match signal:
                case Pulse(delay, edge, width, period):
                    signals[name] = f"pulse(0, 1, {', '.join(filter(None, (delay, edge, edge, width, period)))})"
                case Balance(residual, _):
                    states[name] = {"balance": residual}
                case Above(level, hidden):
                    signals |= {} if hidden else {name: f"{level} > 0"}
                case _:
                    signals[name] = signal
        for name, state in self.states.items():
            states[name] = _given(initial=state.initial, drift=state.drift != "0" and state.drift, noise=state.noise)
        events = {
            name: _given(when=each.when and f"{each.when} > 0", every=each.every, set=each.values)
            | _given(**{"from": each.start})
            for name, each in self.events.items()
        }
        factor = {"value": 1, "mismatch": {"std": self.mismatch, "kind": "lognormal"}} if self.mismatch else 1
        return _given(
            readout=self.span,
            parameters={"T": self.span, "m": factor, "k": 1},
            signals=signals,
            states=states,
            events=events,
            measures={name: str(measure) for name, measure in self.measures.items()} | {"factor": "m"},
            corners={name: {"k": value} for name, value in self.corners.items()},
        )

    def text(self):
        """Return its circuit file. The numbers are trainables with no room, so the compiled code takes them as such."""
        sections = self.structure()
        for name, value in self.numbers.items():
            sections["parameters"][name] = {"init": value, "bounds": sorted([value * 0.999, value * 1.001])}
        sections["specs"] = {next(iter(self.measures)): {"max": self.limit}}
        return f"# {', '.join(self.blocks)}\n{yaml.safe_dump(sections, sort_keys=False, width=120)}"


def _given(**values):
    return {key: value for key, value in values.items() if value}
