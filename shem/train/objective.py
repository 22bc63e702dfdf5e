"""The training objective and its gradient on one batch."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from shem.model.space import Raw, Space
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.failures import Divergence, remedy
from shem.montecarlo.statistics import tail_weights
from shem.train.perturbation import Perturbation
from shem.train.settings import Training
from shem.train.slopes import Slopes


class Batch(NamedTuple):
    value: float
    gradient: Raw
    failed: int


class SlopeNotFinite(Divergence):
    """The losses were finite, but their gradient was not."""


class Objective:
    """The mean loss of a batch, or that of its tail. Each step has fresh samples.

    `Objective(experiment, space, training)(raw, step)` gives its value and its gradient in the raw numbers. With a
    `size`, that is the gradient from designs that are perturbed by so much.
    """

    def __init__(self, experiment: MonteCarlo, space: Space, training: Training) -> None:
        self._experiment, self._space, self._training = experiment, space, training

    @cached_property
    def slopes(self) -> Slopes:
        return Slopes(self._experiment, self._space, self._training)

    @cached_property
    def perturbation(self) -> Perturbation:
        return Perturbation(self._experiment, self._space, self._training)

    def __call__(self, raw: Raw, step: int, size: float = 0.0) -> Batch:
        if not size and self._experiment.resolved_gradient == "perturbation":
            size = self.perturbation.choose_size(raw, step)
        return self._perturbed(raw, step, size) if size else self._differentiated(raw, step)

    def _count_failures(self, finite: np.ndarray, status: np.ndarray, step: int) -> int:
        failed = len(finite) - int(finite.sum())
        if failed > self._training.tolerated * len(finite) or not finite.any():
            raise Divergence(
                f"{failed} of {len(finite)} samples failed at step {step + 1}. {remedy(self._experiment, status)}"
                + (" To leave a share of such samples out, set train.max_failed." if finite.any() else "")
            )
        return failed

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
        bad = [name for name, part in gradient.items() if not np.isfinite(part).all()]
        if bad:
            also = ", or gradient=checkpoint" if self._experiment.gradient == "adjoint" else ""
            raise SlopeNotFinite(
                f"The gradient of {', '.join(bad)} was not finite at step {step + 1}, though {finite.sum()} of "
                f"{len(index)} losses were. Look for a function with an infinite slope, or choose "
                f"gradient=perturbation{also}."
            )
        return Batch(float(weights @ losses[finite]), gradient, failed)

    def _perturbed(self, raw: Raw, step: int, size: float) -> Batch:
        losses, status, weights = self.perturbation.pairs(raw, step, size)
        finite = np.isfinite(losses).all(0)
        failed, tail = self._count_failures(finite, status, step), self._training.tail
        losses = losses[:, finite]
        value = float(tail_weights(losses.ravel(), tail) @ losses.ravel())
        if tail < 1:  # CVaR counts only what passes its quantile
            losses = np.maximum(losses, np.quantile(losses, 1 - tail)) / tail
        change = (losses[0] - losses[1]) / finite.sum()
        return Batch(value, {name: np.tensordot(change, each[finite], 1) for name, each in weights.items()}, failed)
