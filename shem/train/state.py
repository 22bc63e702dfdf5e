"""All that changes as training goes on."""

import math
from dataclasses import dataclass, field

import numpy as np

from shem.model.parameters.named import Design
from shem.model.parameters.space import Raw
from shem.train.objectives.yields import Steering


@dataclass
class Start:
    """One of the designs in training. All of them see the same batches."""

    number: int
    raw: Raw
    moments: list[np.ndarray]
    best_raw: Raw
    best_loss: float = math.inf
    unit: float = 0.0  # the size of its first loss that was not 0, or of its recent losses
    losses: list[float] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)
    history: list[tuple[int, Design]] = field(default_factory=list)
    yields: list[float] = field(default_factory=list)  # of each batch, in training for yield
    steering: Steering = field(default_factory=Steering)


@dataclass
class State:
    starts: list[Start]
    seconds: list[float] = field(default_factory=list)
    diverged: int = 0  # starts that were given up
    rounds: int = 0
    searched: Design | None = None
    gradient_fault: str = ""  # what the check of the gradient has found, and when
    perturbation: float = 0.0  # its size, once the gradient comes from perturbed designs

    @property
    def step(self) -> int:
        return len(self.seconds)
