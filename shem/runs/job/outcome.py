"""The warnings of a training run that has not done what it should, each with its likely cause."""

from typing import NamedTuple

import numpy as np

from shem import notices
from shem.model.parameters.named import Design
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Estimate, Score
from shem.runs.job.shortfall import shortfall
from shem.train.settings import Training

_CLEARLY = 4  # standard errors


class Trained(NamedTuple):
    """How the final design came about."""

    training: Training
    gradient: str
    gradient_fault: str
    losses: list[float]


def _likely_cause(experiment: MonteCarlo, trained: Trained) -> str:
    training, task, part = trained.training, experiment.task, max(1, len(trained.losses) // 5)
    if trained.gradient_fault and trained.gradient != "perturbation":
        return "its gradient did not describe the loss. Choose gradient=auto or perturbation"
    if np.mean(trained.losses[-part:]) > np.mean(trained.losses[:part]) and not training.validates:
        return "the training loss rose too. Lower optimizer.learning_rate, or raise train.batch_size"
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
