"""The optimiser loop, as a state that advances one step at a time and can be saved between any two."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from shem.model.parameters import Design
from shem.model.space import Raw, Space
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import tail_mean
from shem.train.objective import Divergence, Objective
from shem.train.search import LevelSearch
from shem.train.settings import Optimizer, Training
from shem.train.update import Update

_HISTORY_RECORDS, _HISTORY_NUMBERS = 200, 200_000
_UNIT_UPDATE = 0.3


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


@dataclass
class State:
    starts: list[Start]
    seconds: list[float] = field(default_factory=list)
    diverged: int = 0  # starts that were given up
    rounds: int = 0
    searched: Design | None = None

    @property
    def step(self) -> int:
        return len(self.seconds)


@dataclass(frozen=True)
class Fit:
    """The starting and the chosen design, and the training objective at each step."""

    initial: Design
    design: Design
    losses: np.ndarray


class Trainer:
    def __init__(
        self, experiment: MonteCarlo, training: Training, optimizer: Optimizer, design: Mapping[str, Any] | None = None
    ) -> None:
        self.space = Space(experiment.system.parameters.trainables, design, training.freeze, experiment.seed)
        self.experiment, self._optimizer = experiment, optimizer
        trains = any(free.any() for free in self.space.free.values())
        self.training = training if trains else replace(training, steps=0)
        self._update = Update(optimizer, self.space)
        raws = [self.space.start(number) for number in range(training.starts if self.training.steps else 1)]
        self.state = State([Start(number, raw, self._update.blank(), raw) for number, raw in enumerate(raws)])

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.experiment, self.space, self.training)

    @cached_property
    def _search(self) -> LevelSearch:
        return LevelSearch(self.experiment, self.space, self.training)

    @property
    def rounds(self) -> int:
        """How many rounds of search follow the last step."""
        return self.training.search.rounds if self.training.steps and self._search.possible else 0

    @property
    def finished(self) -> bool:
        return self.state.step >= self.training.steps and self.state.rounds >= self.rounds

    def advance(self) -> None:
        """One step of every start, or one round of search. If it raises, the state is as it was."""
        state = self.state
        if state.step < self.training.steps:
            self._step()
        else:
            state.searched = self._search.round(self.chosen()[1], state.rounds)
            state.rounds += 1

    def _step(self) -> None:
        state, training, step = self.state, self.training, self.state.step
        starts = state.starts
        if training.halve_every and step and step % training.halve_every == 0 and len(starts) > 1:
            ranked = sorted(starts, key=lambda start: self._candidate(start)[0])
            starts = sorted(ranked[: math.ceil(len(starts) / 2)], key=lambda start: start.number)
        began, moved, errors = time.perf_counter(), [], []
        for start in starts:
            try:
                batch = self.objective(start.raw, step)
            except Divergence as error:
                errors.append(error)
                continue
            unit = start.unit or abs(batch.value)
            rate = self._optimizer.rate(step, training.steps)
            updated = self._update(start.raw, start.moments, batch.gradient, rate, unit or 1)
            if self._optimizer.relative:  # only for later steps, since dividing a batch by its own loss would bias it
                unit += _UNIT_UPDATE * (abs(batch.value) - unit)
            moved.append((start, batch, unit, updated))
        if not moved:
            raise errors[0]
        seconds = time.perf_counter() - began
        for start, batch, unit, (raw, moments) in moved:
            self._record(start, step)
            start.raw, start.moments, start.unit = raw, moments, unit
            start.losses.append(batch.value)
            start.failed.append(batch.failed)
        state.starts = [start for start, *_ in moved]
        state.seconds.append(seconds)
        state.diverged += len(errors)
        state.rounds, state.searched = 0, None

    def _record(self, start: Start, step: int) -> None:
        """Keep what is wanted of the design as it was before `step`."""
        size = sum(value.size for value in self.space.initial.values())
        if step % math.ceil(self.training.steps / np.clip(_HISTORY_NUMBERS // size, 2, _HISTORY_RECORDS)) == 0:
            start.history.append((step, self.space.decode(start.raw)))
        if self.training.select == "best" and step % self.training.validate_every == 0:
            loss = self._validate(start.raw)
            start.validation.append((step, loss))
            if loss < start.best_loss:
                start.best_loss, start.best_raw = loss, start.raw

    def _validate(self, raw: Raw) -> float:
        index = np.arange(self.training.validation_samples)
        losses = self.experiment.losses(self.space.decode(raw), index, "validation")
        finite = np.isfinite(losses)
        tolerated = finite.any() and 1 - finite.mean() <= self.training.max_failed
        return tail_mean(losses[finite] if tolerated else losses, self.training.tail)

    def _candidate(self, start: Start) -> tuple[float, Raw]:
        """The design that a start would return now, and its validation loss."""
        loss = self._validate(start.raw)
        return (start.best_loss, start.best_raw) if start.best_loss < loss else (loss, start.raw)

    def chosen(self) -> tuple[Start, Design]:
        """The winning start and the design to return. The state is left alone, so that training can go on."""
        start, raw = self.state.starts[0], self.state.starts[0].raw
        if self.state.step and (len(self.state.starts) > 1 or self.training.select == "best"):
            candidates = [(*self._candidate(start), start) for start in self.state.starts]
            _, raw, start = min(candidates, key=lambda candidate: candidate[0])
        return start, self.state.searched or self.space.decode(raw)


def fit(
    experiment: MonteCarlo,
    training: Training | None = None,
    optimizer: Optimizer | None = None,
    *,
    design: Mapping[str, Any] | None = None,
    callback: Callable[[int, float], None] | None = None,
) -> Fit:
    """Train from the system's starting values, or from `design`. `callback(step, loss)` follows each step."""
    trainer = Trainer(experiment, training or Training(), optimizer or Optimizer(), design)
    while not trainer.finished:
        trainer.advance()
        if callback is not None and not trainer.state.rounds:
            callback(trainer.state.step, min(start.losses[-1] for start in trainer.state.starts))
    start, chosen = trainer.chosen()
    return Fit(trainer.space.initial, chosen, np.array(start.losses))
