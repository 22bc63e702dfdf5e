"""The interface of an objective, and what all objectives share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from shem.model.parameters.space import Raw
from shem.montecarlo.failures import Divergence, remedy
from shem.montecarlo.statistics import Score, tail_mean
from shem.train.gradients.autodiff import Autodiff
from shem.train.gradients.base import Estimator
from shem.train.gradients.perturbation import Perturbation
from shem.train.objectives.yield_direction import Steering
from shem.train.problem import Problem
from shem.train.validation import Candidate, Scorer, Validation


class Batch(NamedTuple):
    """The mean loss or CVaR of a batch, its gradient in the raw numbers, and the number of samples that failed."""

    value: float
    gradient: Raw
    failed: int


@dataclass(frozen=True)
class Evaluation:
    """What the loop has found out about one design. It has a `gradient`, or a `score` and its `rank`, as was asked."""

    raw: Raw
    loss: float  # the mean or CVaR over the samples that did not fail
    failed: int
    gradient: Raw = field(default_factory=dict)
    score: Score | None = None
    rank: float = math.inf
    passing: float | None = None  # the share of the chips, in training for yield
    steering: Steering | None = None  # for the next step
    shortfall: float | None = None  # how far the chips are from all passing, beside a gradient for yield

    @property
    def merits(self) -> np.ndarray:
        """The figures by which a step is judged. Less is better in each."""
        return np.array([self.loss] if self.shortfall is None else [self.loss, self.shortfall])


class GradientNotFinite(Divergence):
    """The losses were finite, but their gradient was not."""


class Objective(ABC):
    """What training lowers.

    One that `follows_measures` needs the gradient of each spec's measure, and not only that of the loss. One that
    `normalises_gradient` gives a direction of about unit length. One that `is_constrained` has its optimum on the edge
    of what the specs allow. Where a method takes a `size` and it is not 0, the gradient comes from designs that are
    perturbed by so much.
    """

    follows_measures = normalises_gradient = is_constrained = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.validate = problem, Validation(problem, self.rank)

    @abstractmethod
    def differentiate(self, raw: Raw, step: int, size: float, steering: Steering) -> Evaluation:
        """Evaluate a design with the direction to descend, on a step's batch. Raise `Divergence` if too much fails."""

    @abstractmethod
    def rank(self, score: Score, more: Scorer | None = None, to_beat: float = math.inf) -> float:
        """Return one number of which less is better. A design that may beat `to_beat` can be given `more` samples."""

    @abstractmethod
    def settle(self, best: Candidate, step: int, size: float) -> Raw:
        """Return the design with which a descent ends, from the one that has won on validation draws."""

    def ceiling(self, start: Evaluation) -> np.ndarray:
        """Return the merits above which a design is worse than any descent from this `start` needs to be."""
        return start.merits

    @cached_property
    def autodiff(self) -> Autodiff:
        return Autodiff(self.problem, self.follows_measures)

    def perturbation(self, size: float = 0.0) -> Perturbation:
        return Perturbation(self.problem, self.follows_measures, size)

    def _estimator(self, size: float) -> Estimator:
        perturbs = size or self.problem.experiment.resolved_gradient == "perturbation"
        return self.perturbation(size) if perturbs else self.autodiff

    def __call__(self, raw: Raw, step: int, size: float = 0.0) -> Batch:
        """Return the mean loss or CVaR of a step's batch, and its gradient."""
        losses = self._estimator(size).losses(raw, step)
        finite = np.isfinite(losses.values).all(0)
        failed = self._count_failures(finite, losses.status, step)
        gradient = self._checked(losses.gradient_over(finite), step, failed)
        return Batch(tail_mean(losses.values[:, finite].ravel(), self.problem.training.tail), gradient, failed)

    def score_each(self, raws: list[Raw], samples: np.ndarray, batch: int) -> list[Evaluation]:
        """Evaluate many designs in one call. Failed samples worsen a design's rank, and do not stop training."""
        (experiment, space, _), count = self.problem, samples.shape[-1]
        designs = space.decode_each({name: np.stack([raw[name] for raw in raws]) for name in space.raw})
        numbers, index = np.broadcast_arrays(np.arange(len(raws))[:, None], samples)
        chips = experiment.score_each(designs, self.problem.batch(batch), numbers.ravel(), index.ravel()).chips
        arrays = {name: getattr(chips, name) for name in ("losses", "status", "measures", "surrogates", "codes")}
        parts = (jax.tree.map(itemgetter(np.s_[..., n : n + count]), arrays) for n in range(0, index.size, count))
        return [self._of(raw, experiment.scored(replace(chips, **own))) for raw, own in zip(raws, parts, strict=True)]

    def _of(self, raw: Raw, score: Score) -> Evaluation:
        loss = tail_mean(score.finite, self.problem.training.tail) if score.finite.size else math.nan
        passing = float(score.chips.passed().mean()) if self.follows_measures else None
        return Evaluation(raw, loss, score.failed, score=score, rank=self.rank(score), passing=passing)

    def _count_failures(self, finite: np.ndarray, status: np.ndarray, step: int) -> int:
        (experiment, _, training), failed = self.problem, len(finite) - int(finite.sum())
        if failed > training.tolerated * len(finite) or not finite.any():
            advice = " To leave a share of such samples out, set train.max_failed." if finite.any() else ""
            cause = remedy(experiment, status)
            raise Divergence(f"{failed} of {len(finite)} samples failed at step {step + 1}. {cause}{advice}")
        return failed

    def _checked(self, gradient: Raw, step: int, failed: int) -> Raw:
        if bad := [name for name, part in gradient.items() if not np.isfinite(part).all()]:
            samples = self.problem.training.samples
            also = ", or gradient=checkpoint" if self.problem.experiment.gradient == "adjoint" else ""
            raise GradientNotFinite(
                f"The gradient of {', '.join(bad)} was not finite at step {step + 1}, though {samples - failed} of "
                f"{samples} losses were. Look for a function with an infinite derivative, or choose "
                f"gradient=perturbation{also}."
            )
        return gradient
