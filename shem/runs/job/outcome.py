"""The warnings of a training run that has not done what it should, each with its likely cause."""

from typing import NamedTuple

import numpy as np

from shem import notices
from shem.model.parameters.named import Design, same_design
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Estimate, Score
from shem.runs.job.shortfall import shortfall
from shem.train.settings import Optimizer, Training
from shem.train.state import Start
from shem.train.trainer import Trainer

_CLEARLY = 4  # standard errors
_VISIBLY = 0.01  # of the first loss
_HARDLY = 1e-3  # in the normalised parameters
_MORE_STARTS = "set train.starts=8, which adds random starts"


class Trained(NamedTuple):
    """How the final design came about."""

    training: Training
    gradient: str
    gradient_fault: str
    losses: list[float]
    optimizer: Optimizer


def _trend(losses: list[float]) -> int:
    """Return 1 if the last fifth of a training's batch losses is clearly above the first loss, -1 if below, else 0."""
    last = np.array(losses[-max(1, len(losses) // 5) :])
    change = last.mean() - losses[0]
    # A loss that has blown up is as noisy as it is large, so the least of the last ones can decide too.
    clear = abs(change) > _CLEARLY * last.std() or (len(last) > 8 and last.min() > losses[0] + abs(losses[0]))
    return int(np.sign(change)) if clear and abs(change) > _VISIBLY * abs(losses[0]) else 0


def _steps_too_long(optimizer: Optimizer) -> str:
    return (
        f"the steps at optimizer.learning_rate={optimizer.learning_rate:g} are too long. Set optimizer.backtrack=true, "
        "which shortens them as far as needed"
    )


def _too_wide(trainer: Trainer) -> str:
    """Return the names of the positive trainables whose start is less than one step from 0."""
    space, rate = trainer.space, float(trainer.optimizer.learning_rate)
    near = {name: each._distance_to_zero(space.raw[name]) < rate for name, each in space.trainables.items()}
    return ", ".join(repr(name) for name, marks in near.items() if (marks & space.free[name].astype(bool)).any())


def _why_it_stood_still(trainer: Trainer, start: Start) -> str | None:
    """Return the cause and its remedy, if the last design is the starting one or next to it."""
    space, optimizer = trainer.space, trainer.optimizer
    names = [name for name, free in space.free.items() if free.any()]
    moved = max(abs(start.raw[name] - space.raw[name]).max() for name in names)
    if optimizer.learning_rate == 0 or (0 < moved < _HARDLY and float(optimizer.learning_rate) < _HARDLY):
        return f"optimizer.learning_rate={optimizer.learning_rate:g} hardly moves it. Leave that key out, or raise it"
    if moved:
        return None
    if at_bounds := [f"'{name}'" for name in names if space.blocked(start.raw)[name].any()]:
        return (
            f"it lies on a bound of {', '.join(at_bounds)}, and gains nothing by leaving it. Widen the bounds, or "
            f"{_MORE_STARTS}"
        )
    if trainer.gradient != "perturbation" and not trainer.training.check_gradient:
        return "the gradient is zero, as that of a count or a comparator is. Choose gradient=perturbation"
    return (
        "the gradient is zero there, as at an optimum or on a plateau. Check that the loss or the specs depend on the "
        f"trainables, or {_MORE_STARTS}"
    )


def _why_validation_disagrees(trainer: Trainer) -> str:
    """Return the cause and its remedy, where the training loss has fallen."""
    task, training = trainer.experiment.task, trainer.training
    if training.ideal:
        return "it gained only without non-idealities and rounding. Set train.ideal=false"
    if any(each.has_logits for each in trainer.space.trainables.values()) and not training.gumbel.straight_through:
        return (
            "the training loss fell with soft levels, which may be all that it gained. Set "
            f"train.gumbel.straight_through=true, or {_MORE_STARTS}"
        )
    if task.surrogate or task.train_readout is not None:
        return "training lowered a surrogate or an early readout, and not the loss itself. Train without that"
    if task.test_rows:
        return "it has overfitted its training rows. Give it more of them, or set train.validate_every=1 to stop sooner"
    return "there are too few validation draws to show the gain. Raise train.validation_samples"


def _why_no_better(trainer: Trainer, start: Start) -> str:
    if trainer.state.gradient_fault and trainer.gradient != "perturbation":
        return "the gradient does not describe the loss. Choose gradient=auto"
    if cause := _why_it_stood_still(trainer, start):
        return cause
    space, trend = trainer.space, _trend(start.losses)
    if start.yields:
        trend = _trend([1 - each for each in start.yields]) or (trend if start.yields[0] > 0.5 else 0)
    if same_design(space.decode(start.raw), space.initial) and len(start.losses) < 20:
        return "too few steps were taken to change a level. Raise train.steps"
    if not trainer.optimizer.backtrack and (trend > 0 or len(start.losses) < 5):
        wide = _too_wide(trainer)
        return _steps_too_long(trainer.optimizer) + (f", or give {wide} narrower bounds or scale: log" if wide else "")
    if trend < 0:
        return _why_validation_disagrees(trainer)
    if trend > 0 and (wide := _too_wide(trainer)):
        return f"the range of {wide} dwarfs the value. Narrow it, or give it scale: log"
    return (
        f"it is a local optimum already, as far as a batch of {trainer.training.samples:,} can tell. To look further, "
        f"{_MORE_STARTS}; to look closer, raise train.batch_size"
    )


def no_better_design(trainer: Trainer, start: Start) -> str:
    """Return the warning of a run whose winning `start` has returned the starting design."""
    return (
        "No design beat the starting one on validation draws, so the run returns the starting design. The likely "
        f"cause: {_why_no_better(trainer, start)}."
    )


def _likely_cause(experiment: MonteCarlo, trained: Trained) -> str:
    training, task, part = trained.training, experiment.task, max(1, len(trained.losses) // 5)
    if trained.gradient_fault and trained.gradient != "perturbation":
        return "its gradient did not describe the loss. Choose gradient=auto or perturbation"
    if np.mean(trained.losses[-part:]) >= trained.losses[0] and not training.validates:
        if not trained.optimizer.backtrack:
            return _steps_too_long(trained.optimizer)
        return (
            "the training loss rose too, by the noise of its batches. Raise train.batch_size, or set train.select=best"
        )
    if task.surrogate or task.penalty or task.train_readout is not None:
        return "training follows a surrogate, a penalty or an early readout, and not the test's own loss"
    if training.validates:
        return "the validation draws differ from the test's. Raise train.validation_samples, or check the data's splits"
    return "the training samples or their soft levels differ from the test's. Set train.select=best"


def _warn_if_yield_is_worse(experiment: MonteCarlo, initial: Score, final: Score, trained: Trained) -> None:
    before, after = initial.passing(), final.passing()
    traded = experiment.task.loss is not None and after.high >= trained.training.target_yield
    change = Estimate.of(initial.chips.passed().astype(float) - final.chips.passed(), final.items)
    if not traded and change.value > _CLEARLY * np.nan_to_num(change.stderr):
        notices.warn(
            f"Training has made the design worse: its test yield went from {before.share:.2%} to {after.share:.2%}. "
            f"The likely cause: {_likely_cause(experiment, trained)}."
        )
    elif traded and before.low >= trained.training.target_yield:
        _warn_if_worse(experiment, initial, final, trained)


def warn_of_outcome(experiment: MonteCarlo, scores: dict[str, Score], design: Design, trained: Trained) -> None:
    training, trainables = trained.training, experiment.system.parameters.trainables
    if scores["initial"] is not scores["final"]:
        check = _warn_if_yield_is_worse if training.objective == "yield" else _warn_if_worse
        check(experiment, scores["initial"], scores["final"], trained)
    if training.objective == "yield" and trained.losses:
        free = {name: each for name, each in trainables.items() if name not in training.freeze}
        if message := shortfall(scores["final"], training.target_yield, free, design):
            notices.warn(message)


def _warn_if_worse(experiment: MonteCarlo, initial: Score, final: Score, trained: Trained) -> None:
    """On the same samples, and by the objective that training followed."""
    tail = trained.training.tail
    before, after = (score.tail_terms(tail) for score in (initial, final))
    change, start = Estimate.of_finite(after - before, final.items), Estimate.of_finite(before).value
    if change.value > max(_CLEARLY * np.nan_to_num(change.stderr), 1e-3 * abs(start)):
        notices.warn(
            f"Training has made the design worse: its test {'loss' if tail == 1 else 'CVaR'} went from {start:.4g} to "
            f"{start + change.value:.4g}. The likely cause: {_likely_cause(experiment, trained)}."
        )
