"""The share of chips that fail a spec or, where there is a loss too, the least loss that keeps the target yield."""

import math

import numpy as np

from shem.model.parameters.space import Raw
from shem.model.task import LOSS
from shem.montecarlo.corners import CornerResults
from shem.montecarlo.statistics import Estimate, Score, Yield
from shem.train.objectives.base import Evaluation, Objective
from shem.train.objectives.yield_direction import Constraints, Steering, aim_for, descent_direction, loss_direction
from shem.train.validation import MISSED, Candidate, Scorer

_MOST_FAILURES, _MOST_GROWTH = 200, 20  # to which the samples grow, where a yield is too near the target to tell
_FIRST_STRIDE, _STRIDES = 0.01, 6  # in the normalised parameters
_LEEWAY = 0.3  # the rise of the shortfall that a descent may need, to trade one spec for another
_OF_DISTANCE = 0.25  # the weight in the shortfall of the distance from the limits


def _failing(chips: CornerResults) -> float:
    """Return the share of chips that fail. Ties, as at 0 and 1, go to the design that is further inside its limits."""
    constraints, passed = Constraints.of(chips), chips.passed()
    typical, spread = constraints.typical_and_spread()
    scales = constraints.scales[:, None]
    if passed.any():
        badness = (typical / np.maximum(spread, 1e-6 * scales)).max()
    else:
        badness = np.log1p(np.maximum(typical, 0) / scales).sum() + 100 * np.isnan(constraints.excess).mean()
    return float(1 - passed.mean() + (math.atan(badness / 10) / math.pi + 0.5) / len(passed) / 100)


def _shortfall(chips: CornerResults) -> float:
    """Return the share of chips that fail, plus a logarithm of how far the typical chip is outside its limits.

    That distance is in half widths of a two-sided spec, and otherwise relative to the limit. A measure that is missing,
    as the frequency of a dead oscillator is, counts as far outside, since no gradient leads back from there.
    """
    constraints, widths = Constraints.of(chips), {}
    for name, spec in chips.specs.items():
        widths[name] = np.ptp(list(spec.limits.values())) / 2
    units = np.array([widths[name] or scale for name, scale in zip(constraints.names, constraints.scales, strict=True)])
    distances = np.maximum(constraints.typical_and_spread()[0], 0).max(1) / units
    missing = max(np.isnan(chips.values(name)).any(0).mean() for name in chips.specs)
    return float(1 - chips.passed().mean() + missing + _OF_DISTANCE * np.log1p(distances.max()))


class TargetYield(Objective):
    follows_measures = normalises_gradient = is_constrained = True

    def differentiate(self, raw: Raw, step: int, size: float, steering: Steering) -> Evaluation:
        (experiment, space, training), batch = self.problem, self._estimator(size).linearised(raw, step)
        score, status = experiment.scored(batch.chips), batch.chips.status.max(0)
        failed = self._count_failures(status == 0, status, step)
        allowed = None if experiment.task.loss is None else 1 - training.target_yield
        direction, steering = descent_direction(
            batch, steering, allowed, space.blocked(raw), step >= training.steps / 4
        )
        direction, passing = self._checked(direction, step, failed), float(batch.chips.passed().mean())
        loss = Estimate.of_finite(score.samples if score.finite.size else batch.chips.surrogates[LOSS]).value
        shortfall = _shortfall(batch.chips)
        return Evaluation(raw, loss, failed, direction, passing=passing, steering=steering, shortfall=shortfall)

    def ceiling(self, start: Evaluation) -> np.ndarray:
        """Let a descent of the loss cross the limits. The loss may double, or rise freely where it must buy yield."""
        (experiment, _, training), (loss, shortfall) = self.problem, start.merits
        if experiment.task.loss is None:
            return np.array([math.inf, shortfall + _LEEWAY])
        meets_target = shortfall <= 1 - training.target_yield
        return np.array([loss + abs(loss) if meets_target else math.inf, max(shortfall, 1) + _LEEWAY])

    def rank(self, score: Score, more: Scorer | None = None, to_beat: float = math.inf) -> float:
        """Return the share that fails or, with a loss too, the loss of a design that meets the target."""
        if self.problem.experiment.task.loss is None:
            return _failing(score.chips)
        loss, passed, allowed = score.loss, score.chips.passed(), 1 - self.problem.training.target_yield
        most = min(_MOST_GROWTH * len(passed), math.ceil(_MOST_FAILURES / allowed))
        while more is not None and loss < to_beat and len(passed) < most:
            interval = Yield.of(passed)
            if not interval.low < 1 - aim_for(allowed) < interval.high:
                break
            passed = np.append(passed, more(np.arange(len(passed), min(2 * len(passed), most))).chips.passed())
        if 1 - passed.mean() <= aim_for(allowed) and math.isfinite(loss):
            return loss
        return MISSED * (1 + _failing(score.chips))

    def settle(self, best: Candidate, step: int, size: float) -> Raw:
        """Search along a line for the target yield, since a descent ends a little to one side of it."""
        (experiment, space, _), (start, raw, loss) = self.problem, best
        if experiment.task.loss is None or loss >= MISSED:
            return raw
        if best.is_last or self.validate(space.decode(start.raw)) < MISSED:
            rising = loss_direction(self._estimator(size).linearised(raw, step))
            direction, missed_at = {name: -part for name, part in rising.items()}, math.inf
        else:
            direction, missed_at = {name: start.raw[name] - raw[name] for name in raw}, 1.0
        reached = 0.0
        for _stride in range(_STRIDES):
            tried = (reached + missed_at) / 2 if missed_at < math.inf else max(2 * reached, _FIRST_STRIDE)
            found = self.validate(space.decode(space.moved(raw, direction, tried)), loss)
            if found < loss:
                reached, loss = tried, found
            else:
                missed_at = tried
        return space.moved(raw, direction, reached)
