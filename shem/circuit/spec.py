"""A circuit file, parsed and checked. docs/circuit-file.md describes the format. Does not load JAX."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shem.circuit.expression import Expression, names

OWN_PROCESS = ""


@dataclass(frozen=True)
class ParameterSpec:
    """An analog trainable (`bounds`), a discrete one (`levels`), or an expression of other parameters (`value`)."""

    value: Expression | None = None
    init: float | None = None
    bounds: tuple[float, ...] | None = None
    levels: tuple[float, ...] | None = None
    scale: str = "linear"
    rate: float = 1.0
    mismatch: dict[str, Any] | None = None  # the arguments of `mismatch`; `area` is an expression


@dataclass(frozen=True)
class InputSpec:
    distribution: str  # uniform, normal or choice
    values: tuple[float, ...]

    @property
    def mean(self) -> float:
        return self.values[0] if self.distribution == "normal" else float(np.mean(self.values))


@dataclass(frozen=True)
class StateSpec:
    """With `balanced`, the `drift` is a balance, which is kept at zero."""

    drift: Expression
    initial: Expression = 0.0
    noise: dict[str, Expression] = field(default_factory=dict)  # amplitudes by process
    balanced: bool = False


@dataclass(frozen=True)
class EventSpec:
    """On a condition (`when`), or else on a clock."""

    sets: dict[str, Expression]
    when: Expression | None = None
    every: Expression | None = None
    start: Expression | None = None


@dataclass(frozen=True)
class Circuit:
    """`parameters` and `signals` stand in an order in which each depends only on those before it."""

    file: str
    readout: np.ndarray
    parameters: dict[str, ParameterSpec]
    inputs: dict[str, InputSpec]
    signals: dict[str, Expression]
    states: dict[str, StateSpec]
    processes: tuple[str, ...]
    correlation: np.ndarray | None
    calculus: str
    adcs: dict[str, tuple[float, tuple[float, ...]]]  # bits and range
    targets: dict[str, np.ndarray]
    loss: Expression
    events: dict[str, EventSpec]
    start: str

    def dynamic(self) -> dict[str, Expression]:
        """The expressions that a simulation follows through time, by their keys."""
        found = {f"signals.{name}": signal for name, signal in self.signals.items()}
        for name, state in self.states.items():
            found |= {f"states.{name}.noise.{process}".rstrip("."): size for process, size in state.noise.items()}
            found[f"states.{name}.{'balance' if state.balanced else 'drift'}"] = state.drift
        for name, event in self.events.items():
            found |= {f"events.{name}.set.{state}": value for state, value in event.sets.items()}
            found |= {} if event.when is None else {f"events.{name}.when": event.when}
        return found

    def reached(self, expression: Expression) -> set[str]:
        """The names that an expression uses, also by way of signals."""
        found = names(expression)
        for name in reversed(self.signals):
            found |= names(self.signals[name]) if name in found else set()
        return found
