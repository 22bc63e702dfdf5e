"""The training objective and its gradient on one batch."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from shem.model.parameters.space import Raw, Space
from shem.model.task import LOSS
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.failures import Divergence, remedy
from shem.montecarlo.statistics import Estimate, tail_weights
from shem.train.gradients.autodiff import Autodiff, Linearised, Weights
from shem.train.gradients.perturbation import Pairs, Perturbation
from shem.train.objectives import yields
from shem.train.settings import Training


class Batch(NamedTuple):
    value: float
    gradient: Raw
    failed: int


class Steered(NamedTuple):
    """A batch of training for yield. Its value is the mean loss, and its gradient a direction of about unit length."""

    batch: Batch
    passing: float
    steering: yields.Steering


class GradientNotFinite(Divergence):
    """The losses were finite, but their gradient was not."""


def _from_pairs(pairs: Pairs) -> Linearised:
    first, second = pairs.first.chips, pairs.second.chips

    def pull_back(weights: Weights) -> Raw:
        terms = np.array([each * (first.surrogates[name] - second.surrogates[name]) for name, each in weights.items()])
        change = np.nansum(terms, (0, 1))
        if list(weights) != [LOSS] or LOSS in first.specs:
            # A chip that is lost on one side alone counts as much as the largest change of any other.
            lost = [np.isnan([side.surrogates[name] for name in first.specs]).any((0, 1)) for side in (first, second)]
            change += (abs(change).max() or 1.0) * (lost[0].astype(float) - lost[1])
        return pairs.gradient(change)

    return Linearised(pairs.middle(), pull_back)


class Objective:
    """The mean loss of a batch, that of its tail, or its yield. Each step has fresh samples.

    `Objective(experiment, space, training)(raw, step)` gives its value and its gradient in the raw numbers. With a
    `size`, that is the gradient from designs that are perturbed by so much.
    """

    def __init__(self, experiment: MonteCarlo, space: Space, training: Training) -> None:
        self._experiment, self._space, self._training = experiment, space, training

    @cached_property
    def slopes(self) -> Autodiff:
        return Autodiff(self._experiment, self._space, self._training)

    @cached_property
    def perturbation(self) -> Perturbation:
        return Perturbation(self._experiment, self._space, self._training)

    def __call__(self, raw: Raw, step: int, size: float = 0.0) -> Batch:
        size = self._size(raw, step, size)
        return self._perturbed(raw, step, size) if size else self._differentiated(raw, step)

    def steered(self, raw: Raw, step: int, size: float, steering: yields.Steering) -> Steered:
        """The same for a yield."""
        training, batch = self._training, self._linearised(raw, step, size)
        score = self._experiment.scored(batch.sheet)
        status = batch.sheet.status.max(0)
        failed = self._count_failures(status == 0, status, step)
        allowed = None if self._experiment.task.loss is None else 1 - training.target_yield
        at_bound = self._space.blocked(raw)
        gradient, steering = yields.direction(batch, steering, allowed, at_bound, adapting=step >= training.steps / 4)
        self._check_finite(gradient, step, len(status) - failed)
        value = Estimate.of_finite(score.samples if score.finite.size else batch.sheet.surrogates[LOSS]).value
        return Steered(Batch(value, gradient, failed), float(batch.sheet.passed().mean()), steering)

    def loss_direction(self, raw: Raw, step: int, size: float) -> Raw:
        return yields.of_loss(self._linearised(raw, step, size))

    def _linearised(self, raw: Raw, step: int, size: float) -> Linearised:
        if size := self._size(raw, step, size):
            return _from_pairs(self.perturbation.pairs(raw, step, size))
        return self.slopes.linearised(raw, step, np.arange(self._training.samples))

    def _size(self, raw: Raw, step: int, size: float) -> float:
        chooses = not size and self._experiment.resolved_gradient == "perturbation"
        return self.perturbation.choose_size(raw, step) if chooses else size

    def _count_failures(self, finite: np.ndarray, status: np.ndarray, step: int) -> int:
        failed = len(finite) - int(finite.sum())
        if failed > self._training.tolerated * len(finite) or not finite.any():
            raise Divergence(
                f"{failed} of {len(finite)} samples failed at step {step + 1}. {remedy(self._experiment, status)}"
                + (" To leave a share of such samples out, set train.max_failed." if finite.any() else "")
            )
        return failed

    def _check_finite(self, gradient: Raw, step: int, sound: int) -> None:
        if bad := [name for name, part in gradient.items() if not np.isfinite(part).all()]:
            also = ", or gradient=checkpoint" if self._experiment.gradient == "adjoint" else ""
            raise GradientNotFinite(
                f"The gradient of {', '.join(bad)} was not finite at step {step + 1}, though {sound} of "
                f"{self._training.samples} losses were. Look for a function with an infinite slope, or choose "
                f"gradient=perturbation{also}."
            )

    def _differentiated(self, raw: Raw, step: int) -> Batch:
        tail, index = self._training.tail, np.arange(self._training.samples)
        if tail < 1:
            losses, status, gradient = self.slopes.losses(raw, step, index)
        else:
            losses, status, gradient = self.slopes(raw, step, index, np.full(len(index), 1 / len(index)))
        finite = np.isfinite(losses)
        failed = self._count_failures(finite, status, step)
        weights = tail_weights(losses[finite], tail)
        if tail < 1 or failed:
            # A sample's draws follow from its number, so the ones that count can be simulated again on their own.
            gradient = self.slopes(raw, step, index[finite][weights > 0], weights[weights > 0]).gradient
        self._check_finite(gradient, step, int(finite.sum()))
        return Batch(float(weights @ losses[finite]), gradient, failed)

    def _perturbed(self, raw: Raw, step: int, size: float) -> Batch:
        pairs = self.perturbation.pairs(raw, step, size)
        losses, tail = np.stack([pairs.first.samples, pairs.second.samples]), self._training.tail
        finite, status = np.isfinite(losses).all(0), np.maximum(pairs.first.chips.status, pairs.second.chips.status)
        failed = self._count_failures(finite, status.max(0), step)
        kept = losses[:, finite].ravel()
        if tail < 1:  # CVaR counts only what passes its quantile
            losses = np.maximum(losses, np.quantile(kept, 1 - tail)) / tail
        change = np.where(finite, losses[0] - losses[1], 0) / finite.sum()
        return Batch(float(tail_weights(kept, tail) @ kept), pairs.gradient(change), failed)
