"""The training loop, as a state that advances one step at a time and can be saved between any two.

In each step it asks the optimiser what to simulate, has the objective evaluate that, and tells the optimiser.
"""

import importlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shem import notices
from shem.errors import ShemError
from shem.model.flaws import Flaws
from shem.model.parameters.named import Design
from shem.model.parameters.space import Raw, Space
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.failures import Divergence
from shem.train.gradients import gradient_check
from shem.train.level_search import level_search
from shem.train.objectives.base import Evaluation, GradientNotFinite
from shem.train.objectives.mean_loss import MeanLoss
from shem.train.objectives.target_yield import TargetYield
from shem.train.optimizers._base import AskTell, ScoreRequest
from shem.train.problem import Problem
from shem.train.settings import Optimizer, Training
from shem.train.state import Start, State, Tree

_OBJECTIVES = {"mean": MeanLoss, "cvar": MeanLoss, "yield": TargetYield}
_HISTORY_RECORDS, _HISTORY_NUMBERS = 200, 200_000

Values = Mapping[str, ArrayLike]  # of some trainables, by name


@dataclass(frozen=True)
class Fit:
    """The result of `fit`.

    Attributes:
        initial: The starting design: an array for each trainable, in its own unit.
        design: The chosen design, with hard levels.
        losses: The mean loss or CVaR of each step's batch, before that step's update. Its shape is [steps].
        gradient: The method of the gradient that was used in the end, or "none" if the optimiser follows none.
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
        self, experiment: MonteCarlo, training: Training, optimizer: Optimizer, design: Values | None = None
    ) -> None:
        trainables, task = experiment.system.parameters.trainables, experiment.task
        self.space = Space(trainables, design, training.freeze, experiment.seed, rounds=not training.ideal)
        if training.ideal:
            experiment = experiment.replace(flaws=Flaws(mismatch=None, noise=None))
        training = training.resolved(bool(task.specs), experiment.engine.tolerated)
        if not any(free.any() for free in self.space.free.values()):
            training = replace(training, steps=0)
        if task.loss is None and not task.specs and training.steps:
            raise ShemError("Training needs a task with a loss, specs or both.")
        self.experiment, self.training, problem = experiment, training, Problem(experiment, self.space, training)
        self.optimizer = optimizer
        self.objective = _OBJECTIVES[training.objective](problem)
        self._counts_only = task.loss is None and not self.objective.follows_measures
        if self._counts_only and experiment.gradient not in ("auto", "perturbation"):
            raise ShemError(
                "Without a loss, a chip only passes or fails, which has no gradient. Set train.objective=yield."
            )
        self._search, self._is_refined = level_search(problem), False
        self.rounds = training.search.rounds if self._search else 0  # that follow the last step
        module = importlib.import_module(f"shem.train.optimizers.{optimizer.name}")
        self._optimizer: AskTell = module.Algorithm(optimizer, self.objective)
        raws = [self.space.start(number) for number in range(training.starts if training.steps else 1)]
        self.state = State([Start(number, self._optimizer.state(raw), raw) for number, raw in enumerate(raws)])

    @property
    def gradient(self) -> str:
        """The method of the gradient that is in use."""
        if not self._optimizer.follows_gradient:
            return "none"
        return "perturbation" if self.state.perturbation or self._counts_only else self.experiment.resolved_gradient

    @property
    def stepping(self) -> bool:
        """Whether the optimiser has steps left to take."""
        converged = all(self._optimizer.has_converged(start.optimizer) for start in self.state.starts)
        return self.state.step < self.training.steps and not converged

    @property
    def finished(self) -> bool:
        return not self.stepping and self.state.rounds >= self.rounds

    def advance(self) -> None:
        """Take one step of every start, or one round of the search over levels. An error changes no state."""
        self._refine()
        if self.stepping:
            self._step()
        elif self._search:
            self.state.searched = self._search.improve(self.chosen().design, self.state.rounds)
            self.state.rounds += 1

    def _step(self) -> None:
        state, training, step, starts = self.state, self.training, self.state.step, self.state.starts
        if training.halve_every and step and step % training.halve_every == 0 and len(starts) > 1:
            starts = self.objective.validate.better_half(starts)
        began, moved, errors = time.perf_counter(), [], {}
        if self._optimizer.follows_gradient:
            self._prepare_gradient(starts[0].raw, step)
        for start in starts:
            try:
                if not self._optimizer.has_converged(start.optimizer):
                    evaluated, results = self._evaluate(start)
                    moved.append((start, evaluated, results, self._optimizer.tell(evaluated, step, results)))
            except Divergence as error:
                errors[start] = error
        if len(errors) == len(starts):
            raise errors[starts[0]]
        seconds = time.perf_counter() - began
        for start, evaluated, results, next_state in moved:
            start.optimizer = evaluated
            self._record(start, step, min(results, key=lambda result: result.rank))
            start.optimizer = next_state
        state.starts = [start for start in starts if start not in errors]
        state.seconds.append(seconds)
        state.diverged += len(errors)
        state.rounds, state.searched = 0, None

    def _evaluate(self, start: Start) -> tuple[Tree, list[Evaluation]]:
        """Simulate what the optimiser asks for. Return its state too, which a line search may have changed."""
        state, request = self.state, self._optimizer.ask(start.optimizer, self.state.step)
        if isinstance(request, ScoreRequest):
            return start.optimizer, self.objective.score_each(request.designs, request.samples, request.batch)

        def differentiate(raw: Raw) -> Evaluation:
            return self.objective.differentiate(raw, state.step, state.perturbation, start.steering)

        try:
            evaluated, result = self._optimizer.line_search(start.optimizer, state.step, request.design, differentiate)
            return evaluated, [result]
        except GradientNotFinite:
            if self.experiment.gradient != "auto" or state.perturbation:
                raise
        self._distrust_autodiff("its gradient is not finite")
        return self._evaluate(start)

    def _prepare_gradient(self, raw: Raw, step: int) -> None:
        """Now and then, check the gradient from autodiff, or choose the size of the perturbation again."""
        if step == 0 and self.training.samples > self.training.batch_size:
            notices.note(f"each step screens {self.training.samples:,} samples, so that enough of them lie in the tail")
        if self.gradient != "perturbation":
            due = self.training.check_gradient and gradient_check.is_due(step) and not self.state.gradient_fault
            if due and (fault := gradient_check.find_fault(self.objective.autodiff, raw, step)):
                self._distrust_autodiff(fault)
        elif gradient_check.is_due(step):
            self.state.perturbation = self.objective.perturbation().choose_size(raw, step)

    def _distrust_autodiff(self, fault: str) -> None:
        state, step = self.state, self.state.step
        if self.experiment.gradient == "auto":
            # The gradient may have led the design astray, and the optimiser's memory of it would go on doing so.
            raws = [start.best_raw if math.isfinite(start.best_loss) else start.raw for start in state.starts]
            state.perturbation = self.objective.perturbation().choose_size(raws[0], step)
            for start, raw in zip(state.starts, raws, strict=True):
                start.optimizer = self._optimizer.state(raw, abandoned=start.optimizer)
        state.gradient_fault = f"At step {step + 1}, a single trajectory does not describe the expected loss: {fault}."
        self.warn_of_gradient_fault()

    def warn_of_gradient_fault(self) -> None:
        """Say what the check of the gradient has found, if anything."""
        fault, method = self.state.gradient_fault, self.experiment.gradient
        if fault and self.state.perturbation:
            notices.warn(f"{fault} From there on, training uses gradient=perturbation.")
        elif fault:
            notices.warn(f"{fault} gradient={method} may lead training astray. Choose gradient=auto or perturbation.")

    def _record(self, start: Start, step: int, result: Evaluation) -> None:
        """Keep what is wanted of the design as it was before `step`, and the step's best result."""
        size = sum(value.size for value in self.space.initial.values())
        if step % math.ceil(self.training.steps / np.clip(_HISTORY_NUMBERS // size, 2, _HISTORY_RECORDS)) == 0:
            start.history.append((step, self.space.decode(start.raw)))
        if self.training.validates and step % self.training.validate_every == 0:
            loss = self.objective.validate(self.space.decode(start.raw), start.best_loss)
            start.validation.append((step, loss))
            if loss < start.best_loss:
                start.best_loss, start.best_raw = loss, start.raw
        start.losses.append(result.loss)
        start.failed.append(result.failed)
        start.steering = result.steering or start.steering
        if result.passing is not None:
            start.yields.append(result.passing)

    def _refine(self) -> None:
        """Before the first simulation, find how fine its steps must be. A resumed run finds the same."""
        if self.training.steps and not self._is_refined:
            if self.stepping and self.gradient not in ("none", "perturbation"):
                self.objective.autodiff.compile_ahead(self.state.starts[0].raw)
            self.experiment._refine_for_training(self.space.initial)
            self._is_refined = True

    def chosen(self) -> Choice:
        """Return the design that training would end with now. The state is left alone, so that training can go on."""
        self._refine()
        state, best = self.state, self.objective.validate.winner(self.state.starts)
        start, raw = best.start, best.raw
        if self._optimizer.follows_gradient:
            raw = self.objective.settle(best, state.step, state.perturbation)
        is_last = best.is_last or raw is start.raw
        step = len(start.losses) if is_last else next(at for at, loss in start.validation if loss == best.loss)
        return Choice(start, state.searched or self.space.decode(raw), step)


def fit(
    experiment: MonteCarlo,
    training: Training | None = None,
    optimizer: Optimizer | None = None,
    *,
    design: Values | None = None,
    callback: Callable[[int, float], None] | None = None,
) -> Fit:
    """Train an experiment's design in memory. `shem.run` also stores the run, and can resume it.

    Args:
        experiment: The system and its task, with the solver, the non-idealities and the seed.
        training: The steps, the batch and the objective. By default `Training()`.
        optimizer: The optimiser and its learning rate. By default `Optimizer()`, which is Adam.
        design: Starting values that replace the system's own, by name, each in its trainable's shape and unit.
        callback: Called as `callback(step, loss)` after each step, with the lowest batch loss among the starts.

    Returns:
        The starting design, the chosen one, and the loss at each step.

    Example:
        A gain with 50% mismatch should be 1. Its mean square error is least at 1 / (1 + 0.5²).

        >>> import shem
        >>> gain = shem.mismatch(shem.AnalogTrainable(2.0, (0, 3)), 0.5)
        >>> system = shem.System({"gain": gain}, lambda t, x, p, u: p["gain"], 0.0, 1.0)
        >>> experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: (y - 1) ** 2), shem.Solver("rk4", steps=8))
        >>> result = shem.fit(experiment, shem.Training(steps=100), shem.Optimizer("adam", 0.05, "cosine"))
        >>> print(result.design["gain"].round(1))
        0.8
    """
    trainer = Trainer(experiment, training or Training(), optimizer or Optimizer(), design)
    while not trainer.finished:
        trainer.advance()
        if callback is not None and not trainer.state.rounds:
            callback(trainer.state.step, min(start.losses[-1] for start in trainer.state.starts))
    choice = trainer.chosen()
    return Fit(trainer.space.initial, choice.design, np.array(choice.start.losses), trainer.gradient)
