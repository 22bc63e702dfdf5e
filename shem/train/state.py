"""All that changes as training goes on."""

import math
from dataclasses import dataclass, field
from typing import Any

from shem.model.parameters.named import Design
from shem.model.parameters.space import Raw
from shem.train.objectives.yield_direction import Steering

Tree = dict[str, Any]  # of dictionaries, arrays, numbers and text, as results.h5 stores them


@dataclass(eq=False)
class Start:
    """One of the designs in training, with its optimiser's state and its record. All starts see the same batches."""

    number: int
    optimizer: Tree
    best_raw: Raw  # on validation draws
    best_loss: float = math.inf
    losses: list[float] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)
    history: list[tuple[int, Design]] = field(default_factory=list)
    yields: list[float] = field(default_factory=list)  # of each batch, in training for yield
    steering: Steering = field(default_factory=Steering)

    @property
    def raw(self) -> Raw:
        return self.optimizer["raw"]


@dataclass
class State:
    """The state of a training run between two steps."""

    starts: list[Start]
    seconds: list[float] = field(default_factory=list)  # of each step
    diverged: int = 0  # starts that were given up
    rounds: int = 0  # of the search over levels
    searched: Design | None = None
    gradient_fault: str = ""  # what the check of the gradient has found, and when
    perturbation: float = 0.0  # its size, once the gradient comes from perturbed designs

    @property
    def step(self) -> int:
        return len(self.seconds)
