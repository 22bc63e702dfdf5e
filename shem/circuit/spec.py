"""A circuit file, parsed and checked. docs/circuit-file.md describes the format. Does not load JAX."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shem.circuit.expression import Expression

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
    drift: Expression
    initial: Expression = 0.0
    noise: dict[str, Expression] = field(default_factory=dict)  # amplitudes by process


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
