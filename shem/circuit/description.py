"""A circuit file, parsed and checked. docs/circuit-file.md describes the format. Does not load JAX."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shem.circuit.entry import Entry
from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.tree import WAVEFORM_FUNCTIONS, Expression, Shape, calls, names
from shem.model.data.piecewise import Lines, Readouts
from shem.model.data.splits import Splits

OWN_PROCESS = ""  # in a state's `noise`, the Wiener process that no other state shares
FIRED = "fired"  # in an event's `set`, the elements of its condition that fire


@dataclass(frozen=True, eq=False)
class InputSpec:
    """The distribution of an input or of a random start.

    `values` are its two arguments, or the choices along a first axis.
    """

    distribution: str  # uniform, normal or choice
    values: Value
    shape: Shape = ()

    @property
    def picks_rows(self) -> bool:
        """Whether it is a choice among whole arrays, and not one for each element."""
        return self.distribution == "choice" and np.ndim(self.values) > 1

    @property
    def mean(self) -> np.ndarray:
        middle = self.values[0] if self.distribution == "normal" else sum(self.values) / len(self.values)
        return np.broadcast_to(middle, self.shape)

    def draw(self, generator: np.random.Generator | np.random.RandomState) -> np.ndarray:
        if self.distribution != "choice":
            return np.asarray(getattr(generator, self.distribution)(*self.values, self.shape))
        picked = self.values[generator.choice(len(self.values), () if self.picks_rows else self.shape)]
        return np.broadcast_to(picked, self.shape)


@dataclass(frozen=True, eq=False)
class ParameterSpec:
    """An analog trainable (`bounds`), a discrete one or a trim (`levels`), or an expression of others (`value`)."""

    shape: Shape = ()
    value: Expression | None = None
    init: np.ndarray | InputSpec | None = None
    bounds: tuple[np.ndarray, ...] | None = None
    levels: np.ndarray | None = None
    scale: str = "linear"
    step: float | None = None
    rate: float = 1.0
    method: str = "gumbel"
    trim: str | None = None  # the measure that each chip's code makes least
    mismatch: dict[str, Value] | None = None  # the arguments of `mismatch`; `area` is an expression
    aging: dict[str, Value] | None = None
    stuck: dict[str, Value] | None = None

    @property
    def flawed(self) -> bool:
        return any(each is not None for each in (self.mismatch, self.aging, self.stuck))

    @property
    def needs(self) -> set[str]:
        """The parameters of which it is made."""
        return names(*(each for each in (self.value, (self.mismatch or {}).get("area")) if each is not None))


@dataclass(frozen=True)
class StateSpec:
    """A state and its equation. With `balanced`, the `drift` is a balance, which is kept at zero."""

    drift: Expression
    initial: Expression = 0.0
    noise: dict[str, Expression] = field(default_factory=dict)  # amplitudes by process
    balanced: bool = False
    shape: Shape = ()


@dataclass(frozen=True)
class EventSpec:
    """An event on a condition (`when`), or else on a clock. `sends` are the new values that use `fired`."""

    sets: dict[str, Expression]
    when: Expression | None = None
    every: Expression | None = None
    start: Expression | None = None
    sends: dict[str, Expression] = field(default_factory=dict)


@dataclass(frozen=True)
class NoiseSpec:
    """A noise signal, whose `arguments` are rms and tau, or for `flicker` its density and its band's two ends."""

    flicker: bool
    arguments: tuple[Expression, ...]
    shape: Shape


class Column(NamedTuple):
    """A waveform's rows, and the straight pieces by which a simulation follows them, if one does."""

    times: np.ndarray
    values: np.ndarray
    lines: Lines | None = None


class Limits(NamedTuple):
    """A spec's limits."""

    min: float | None
    max: float | None


@dataclass(frozen=True)
class Goals:
    """What a design is judged by.

    Each of the `measures` uses only those before it, and a waveform function only as its outermost call. One whose name
    begins with "_" is a helper. `corner_extras` holds the keys that a netlist's corners add.
    """

    measures: dict[str, Expression] = field(default_factory=dict)
    specs: dict[str, Limits] = field(default_factory=dict)
    corners: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    corner_extras: dict[str, dict[str, Entry]] = field(default_factory=dict)
    loss: Expression | None = None
    stimuli: frozenset[str] = frozenset()  # the parameters and inputs to which a small-signal response is measured

    def followed(self) -> dict[str, Expression]:
        """Return the signal of each waveform function, by its measure."""
        found = {name: list(calls(measure, *WAVEFORM_FUNCTIONS)) for name, measure in self.measures.items()}
        return {name: outermost[0].arguments[0] for name, outermost in found.items() if outermost}


@dataclass(frozen=True)
class Data:
    """Labelled rows, which give the inputs `features` and `label` unless the file uses those `names` otherwise."""

    splits: Splits
    names: tuple[str, ...]

    @property
    def example(self) -> dict[str, np.ndarray]:
        """The first test row."""
        row = {"features": self.splits["test"].features[0], "label": self.splits["test"].labels[0]}
        return {name: np.asarray(row[name], np.float64) for name in self.names}


@dataclass(frozen=True, kw_only=True)
class CircuitFile:
    """What a file of equations and a file for a netlist both hold.

    `parameters` and `signals` stand in an order in which each depends only on those before it.
    """

    file: str
    parameters: dict[str, ParameterSpec]
    inputs: dict[str, InputSpec]
    signals: dict[str, Expression]
    goals: Goals = field(default_factory=Goals)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def _signal_names(self) -> dict[str, set[str]]:
        return {name: names(signal) for name, signal in self.signals.items()}

    def reached(self, *expressions: Expression) -> set[str]:
        """Return the names that these expressions use, also by way of signals."""
        found = names(*expressions)
        for name in reversed(self.signals):
            if name in found:
                found |= self._signal_names[name]
        return found

    def following(self, origins: set[str]) -> set[str]:
        """Return these names, and the signals that depend on them."""
        found = set(origins)
        for name, used in self._signal_names.items():
            if not found.isdisjoint(used):
                found.add(name)
        return found


@dataclass(frozen=True, kw_only=True)
class Circuit(CircuitFile):
    """A file of equations.

    `targets` has values for each readout. Where a long file's rows are `thinned`, that holds them.
    """

    readout: np.ndarray
    states: dict[str, StateSpec]
    shapes: dict[str, Shape] = field(default_factory=dict)
    processes: tuple[str, ...] = ()
    correlation: np.ndarray | None = None
    calculus: str = "ito"
    adcs: dict[str, tuple[float, tuple[float, ...]]] = field(default_factory=dict)  # bits and range
    events: dict[str, EventSpec] = field(default_factory=dict)
    start: str = "initial"
    noises: dict[str, NoiseSpec] = field(default_factory=dict)
    data: Data | None = None
    waveforms: dict[str, Column] = field(default_factory=dict)
    targets: dict[str, np.ndarray] = field(default_factory=dict)
    thinned: Readouts | None = None

    def equations(self) -> dict[str, Expression]:
        """Return the expressions of the states and events that are followed through time, by their keys."""
        found: dict[str, Expression] = {}
        for name, state in self.states.items():
            found |= {f"states.{name}.noise.{process}".rstrip("."): size for process, size in state.noise.items()}
            found[f"states.{name}.{'balance' if state.balanced else 'drift'}"] = state.drift
        for name, event in self.events.items():
            found |= {f"events.{name}.set.{state}": value for state, value in (event.sets | event.sends).items()}
            if event.when is not None:
                found[f"events.{name}.when"] = event.when
        return found

    def dynamic(self) -> dict[str, Expression]:
        """Return all that is evaluated in time, by its key: equations, signals and what the measures follow."""
        signals = {f"signals.{name}": signal for name, signal in self.signals.items()}
        followed = {f"measures.{name}": signal for name, signal in self.goals.followed().items()}
        return signals | self.equations() | followed
