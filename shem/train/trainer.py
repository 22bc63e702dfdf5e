"""The optimiser loop, as a state that advances one step at a time and can be saved between any two."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from shem import notices
from shem.errors import ShemError
from shem.model.flaws import Flaws
from shem.model.parameters.named import Design
from shem.model.parameters.space import Raw, Space
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.failures import Divergence
from shem.train.gradients import gradient_check
from shem.train.objectives.objective import GradientNotFinite, Objective, Steered
from shem.train.optimizers.gradient_descent import Update
from shem.train.optimizers.level_search import LevelSearch, check_search
from shem.train.selection import Selection
from shem.train.settings import Optimizer, Training
from shem.train.state import Start, State
from shem.train.validation import MISSED, Validation

_HISTORY_RECORDS, _HISTORY_NUMBERS = 200, 200_000
_UNIT_UPDATE = 0.3


@dataclass(frozen=True)
class Fit:
    """The result of `fit`: the `initial` and the chosen `design`, and the objective at each step in `losses`.

    `gradient` names the method that was used in the end.

        result = shem.fit(experiment)
        print(result.design, result.losses[-1])
    """

    initial: Design
    design: Design
    losses: np.ndarray
    gradient: str = "auto"


class Choice(NamedTuple):
    """The winning start, the design to return, and the number of steps that it had taken."""

    start: Start
    design: Design
    step: int


class Trainer:
    """Trains an `experiment`'s design, from the system's own starting values or from `design`.

    All that changes is in `state`, so a trainer that is given a saved state goes on to the same result.

        trainer = Trainer(experiment, Training(), Optimizer())
        while not trainer.finished:
            trainer.advance()
        design = trainer.chosen().design
    """

    def __init__(
        self, experiment: MonteCarlo, training: Training, optimizer: Optimizer, design: Mapping[str, Any] | None = None
    ) -> None:
        trainables = experiment.system.parameters.trainables
        self.space = Space(trainables, design, training.freeze, experiment.seed, rounds=not training.ideal)
        if training.ideal:
            experiment = experiment.replace(flaws=Flaws(mismatch=None, noise=None))
        self.experiment, self._optimizer = experiment, optimizer
        trains = any(free.any() for free in self.space.free.values())
        training = training.resolved(bool(experiment.task.specs), experiment.engine.tolerated)
        self.training = training if trains else replace(training, steps=0)
        self._for_yield = training.objective == "yield"
        if experiment.task.loss is None and not experiment.task.specs and self.training.steps:
            raise ShemError("Training needs a task with a loss, specs or both.")
        self._counts_only = experiment.task.loss is None and not self._for_yield
        if self._counts_only and experiment.gradient not in ("auto", "perturbation"):
            raise ShemError(
                "Without a loss, a chip only passes or fails, which has no slope. Set train.objective=yield."
            )
        check_search(experiment, self.training)
        self.validate = Validation(experiment, self.training)
        self._selection = Selection(self.validate, self.space, self.training)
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
        return (
            self.training.search.rounds
            if self.training.steps and self.training.search.rounds and self._search.possible
            else 0
        )

    @property
    def gradient(self) -> str:
        """The method in use."""
        return "perturbation" if self.state.perturbation or self._counts_only else self.experiment.resolved_gradient

    @property
    def finished(self) -> bool:
        return self.state.step >= self.training.steps and self.state.rounds >= self.rounds

    def advance(self) -> None:
        """One step of every start, or one round of search. If it raises, the state is as it was."""
        state = self.state
        if state.step < self.training.steps:
            self._step()
        else:
            state.searched = self._search.round(self.chosen().design, state.rounds)
            state.rounds += 1

    def _step(self) -> None:
        state, training, step = self.state, self.training, self.state.step
        starts = state.starts
        if training.halve_every and step and step % training.halve_every == 0 and len(starts) > 1:
            starts = self._selection.better_half(starts)
        began, moved, errors = time.perf_counter(), [], []
        if step == 0 and training.samples > training.batch_size:
            notices.note(f"each step screens {training.samples:,} samples, so that enough of them lie in the tail")
        if self.gradient != "perturbation":
            self.objective.slopes.compile_ahead(starts[0].raw)
        if gradient_check.is_due(step):
            self._review_gradient(starts[0].raw)
        for start in starts:
            try:
                steered = self._batch(start)
            except Divergence as error:
                errors.append(error)
                continue
            batch = steered.batch
            unit = 1.0 if self._for_yield else start.unit or abs(batch.value)
            rate = self._optimizer.rate(step, training.steps)
            updated = self._update(start.raw, start.moments, batch.gradient, rate, unit or 1)
            if self._optimizer.relative:  # only for later steps, since dividing a batch by its own loss would bias it
                unit += _UNIT_UPDATE * (abs(batch.value) - unit)
            moved.append((start, steered, unit, updated))
        if not moved:
            raise errors[0]
        seconds = time.perf_counter() - began
        for start, (batch, passing, steering), unit, (raw, moments) in moved:
            self._record(start, step)
            start.raw, start.moments, start.unit = raw, moments, unit
            start.losses.append(batch.value)
            start.failed.append(batch.failed)
            if self._for_yield:
                start.yields.append(passing)
                start.steering = steering
        state.starts = [start for start, *_ in moved]
        state.seconds.append(seconds)
        state.diverged += len(errors)
        state.rounds, state.searched = 0, None

    def _batch(self, start: Start) -> Steered:
        def attempt() -> Steered:
            arguments = (start.raw, self.state.step, self.state.perturbation)
            if self._for_yield:
                return self.objective.steered(*arguments, start.steering)
            return Steered(self.objective(*arguments), math.nan, start.steering)

        try:
            return attempt()
        except GradientNotFinite:
            if self.experiment.gradient != "auto":
                raise
        self._distrust_slopes("its slope is not finite")
        return attempt()

    def _review_gradient(self, raw: Raw) -> None:
        """Check the slopes, or choose the size of the perturbation again."""
        state = self.state
        if self.gradient == "perturbation":
            state.perturbation = self.objective.perturbation.choose_size(raw, state.step)
        elif self.training.check_gradient and not state.gradient_fault:
            checker = gradient_check.GradientCheck(
                self.objective.slopes, self.space, self.training, self.experiment.seed
            )
            if fault := checker.fault(raw, state.step):
                self._distrust_slopes(fault)

    def _distrust_slopes(self, fault: str) -> None:
        state = self.state
        if self.experiment.gradient == "auto":
            # The slopes may have led the design astray, and their moments would go on doing so.
            raws = [start.best_raw if math.isfinite(start.best_loss) else start.raw for start in state.starts]
            state.perturbation = self.objective.perturbation.choose_size(raws[0], state.step)
            for start, raw in zip(state.starts, raws, strict=True):
                start.raw, start.moments = raw, self._update.blank()
        state.gradient_fault = (
            f"At step {state.step + 1}, a single trajectory does not describe the expected loss: {fault}."
        )
        self.warn_of_gradient_fault()

    def warn_of_gradient_fault(self) -> None:
        """Say what the check of the gradient has found, if anything."""
        if self.state.gradient_fault and self.state.perturbation:
            notices.warn(f"{self.state.gradient_fault} From there on, training uses gradient=perturbation.")
        elif self.state.gradient_fault:
            notices.warn(
                f"{self.state.gradient_fault} gradient={self.experiment.gradient} may lead training astray. Choose "
                "gradient=auto or perturbation."
            )

    def _record(self, start: Start, step: int) -> None:
        """Keep what is wanted of the design as it was before `step`."""
        size = sum(value.size for value in self.space.initial.values())
        if step % math.ceil(self.training.steps / np.clip(_HISTORY_NUMBERS // size, 2, _HISTORY_RECORDS)) == 0:
            start.history.append((step, self.space.decode(start.raw)))
        if self.training.validates and step % self.training.validate_every == 0:
            loss = self.validate(self.space.decode(start.raw), start.best_loss)
            start.validation.append((step, loss))
            if loss < start.best_loss:
                start.best_loss, start.best_raw = loss, start.raw

    def chosen(self) -> Choice:
        """The state is left alone, so that training can go on."""
        state, best = self.state, self._selection.winner(self.state.starts)
        start, raw = best.start, best.raw
        step = state.step if best.is_last else min(start.validation, key=lambda entry: entry[1])[0]
        if self._for_yield and self.experiment.task.loss is not None and best.loss < MISSED:
            raw = self._selection.at_target(
                best, lambda raw: self.objective.loss_direction(raw, state.step, state.perturbation)
            )
        return Choice(start, state.searched or self.space.decode(raw), step)


def fit(
    experiment: MonteCarlo,
    training: Training | None = None,
    optimizer: Optimizer | None = None,
    *,
    design: Mapping[str, Any] | None = None,
    callback: Callable[[int, float], None] | None = None,
) -> Fit:
    """Train from the system's starting values, or from `design`. `callback(step, loss)` follows each step.

    For example:

        result = shem.fit(experiment, shem.Training(steps=200), shem.Optimizer("adam", 0.05))
    """
    trainer = Trainer(experiment, training or Training(), optimizer or Optimizer(), design)
    while not trainer.finished:
        trainer.advance()
        if callback is not None and not trainer.state.rounds:
            callback(trainer.state.step, min(start.losses[-1] for start in trainer.state.starts))
    start, chosen, _ = trainer.chosen()
    return Fit(trainer.space.initial, chosen, np.array(start.losses), trainer.gradient)
