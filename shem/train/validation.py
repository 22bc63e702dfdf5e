"""How good a design is by the training objective, on validation draws: one number, of which less is better."""

import math

import numpy as np

from shem.model.parameters.named import Design, same_design
from shem.montecarlo.corners import CornerResults
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Estimate, Score, Yield, tail_mean
from shem.train.objectives.yields import Constraints, aim_for
from shem.train.settings import Training

# A design that misses the target yield ranks behind any loss: it gets this times one plus its share of failures.
MISSED = 1e30

_CLEARLY = 3  # standard errors
_MOST_FAILURES, _MOST_GROWTH = 200, 20  # to which the samples grow, where a yield is too near the target to tell


def _failing(sheet: CornerResults) -> float:
    """The share of chips that fail. Ties, as at 0 and 1, go to the design that is further inside its limits."""
    constraints, passed = Constraints.of(sheet), sheet.passed()
    typical, spread = constraints.typical_and_spread()
    scales = constraints.scales[:, None]
    if passed.any():
        badness = (typical / np.maximum(spread, 1e-6 * scales)).max()
    else:
        badness = np.log1p(np.maximum(typical, 0) / scales).sum() + 100 * np.isnan(constraints.excess).mean()
    return float(1 - passed.mean() + (math.atan(badness / 10) / math.pi + 0.5) / len(passed) / 100)


class Validation:
    def __init__(self, experiment: MonteCarlo, training: Training) -> None:
        self._experiment, self._training = experiment, training
        self._samples = training.enough(training.validation_samples)
        self._accepted = aim_for(1 - training.target_yield)
        self._latest: tuple[Design, Score] | None = None

    def _score(self, design: Design) -> Score:
        """The latest is kept, since the choice of a design asks about the last one more than once."""
        if self._latest is None or not same_design(self._latest[0], design):
            occasion = self._experiment.occasion("validation")
            self._latest = design, self._experiment.score(design, np.arange(self._samples), occasion)
        return self._latest[1]

    def is_tie(self, first: Design, second: Design) -> bool:
        """Whether chance alone could have put either design's mean or CVaR ahead."""
        # The second design has usually just been scored, so it goes first.
        one, other = (self._score(design).tail_terms(self._training.tail) for design in (second, first))
        difference = Estimate.of(one - other) if np.isfinite(one - other).all() else Estimate(math.inf, 0)
        return abs(difference.value) < _CLEARLY * difference.stderr

    def __call__(self, design: Design, to_beat: float = math.inf) -> float:
        """For a yield, the share that fails, or with a loss too, the loss of a design that meets the target.

        A design that cannot beat `to_beat` is judged on no more than the usual samples.
        """
        experiment, training = self._experiment, self._training
        score = self._score(design)
        if training.objective != "yield":
            finite = np.isfinite(score.samples)
            tolerated = finite.any() and 1 - finite.mean() <= training.tolerated
            return tail_mean(score.finite if tolerated else score.samples, training.tail)
        if experiment.task.loss is None:
            return _failing(score.chips)
        loss, passed = Estimate.of(score.finite).value, score.chips.passed()
        if loss < to_beat:
            passed = self._until_sure(design, passed)
        if 1 - passed.mean() <= self._accepted and math.isfinite(loss):
            return loss
        return MISSED * (1 + _failing(score.chips))

    def _until_sure(self, design: Design, passed: np.ndarray) -> np.ndarray:
        allowed, occasion = 1 - self._training.target_yield, self._experiment.occasion("validation")
        most = min(_MOST_GROWTH * self._samples, math.ceil(_MOST_FAILURES / allowed))
        while len(passed) < most:
            _, low, high = Yield.of(passed)
            if not low < 1 - self._accepted < high:
                break
            more = self._experiment.score(design, np.arange(len(passed), min(2 * len(passed), most)), occasion)
            passed = np.concatenate([passed, more.chips.passed()])
        return passed
