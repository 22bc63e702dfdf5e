"""The mean loss, or its conditional value at risk (CVaR): the mean over the worst share of the samples."""

import math

import numpy as np

from shem.model.parameters.space import Raw
from shem.montecarlo.statistics import Estimate, Score, tail_mean
from shem.train.objectives.base import Evaluation, Objective
from shem.train.objectives.yield_direction import Steering
from shem.train.validation import Candidate, Scorer

_CLEARLY = 3  # standard errors


class MeanLoss(Objective):
    def differentiate(self, raw: Raw, step: int, size: float, steering: Steering) -> Evaluation:
        batch = self(raw, step, size)
        return Evaluation(raw, batch.value, batch.failed, batch.gradient)

    def rank(self, score: Score, more: Scorer | None = None, to_beat: float = math.inf) -> float:
        """Return the mean loss or CVaR, which is infinite if more samples have failed than may."""
        finite, training = np.isfinite(score.samples), self.problem.training
        tolerated = finite.any() and 1 - finite.mean() <= training.tolerated
        return tail_mean(score.finite if tolerated else score.samples, training.tail)

    def settle(self, best: Candidate, step: int, size: float) -> Raw:
        """Give a tie to the last design, which has seen far more samples than the validation has."""
        (_, space, training), last = self.problem, best.start.raw
        if training.select != "auto" or best.is_last:
            return best.raw
        # The last design has usually just been scored, so it goes first.
        one, other = (self.validate.score(space.decode(raw)).tail_terms(training.tail) for raw in (last, best.raw))
        difference = Estimate.of(one - other) if np.isfinite(one - other).all() else Estimate(math.inf, 0)
        return last if abs(difference.value) < _CLEARLY * difference.stderr else best.raw
