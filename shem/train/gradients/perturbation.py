"""SPSA with common random numbers, and a score-function estimate for discrete levels.

They serve losses whose single trajectories have no useful gradient. Each sample is simulated twice, as the same chip
with the same input and noise. Its analog trainables move by ±δ in a random direction e of ±1, and the mean of
(L₊ - L₋) e / 2δ estimates the gradient of the loss, smoothed over δ. Its discrete ones are drawn twice from their
logits, and the mean of (L₊ - L₋) (hot₊ - hot₋) / 2 is the gradient of the expected loss in those logits. Where there
are both kinds, samples take turns, so that neither drowns the other.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shem.model.parameters.space import Raw
from shem.model.task import LOSS
from shem.montecarlo.statistics import Score
from shem.train.gradients.base import Linearised, Losses, Weights
from shem.train.problem import Problem

_SIZES = 0.01 * 2.0 ** np.arange(7)  # of δ, in the normalised parameters
_STEADY = 1.2
_LEAST_WITH_TRIMS = 0.16
_SIZES_FOR_YIELD = 5  # of those; at the larger ones, the middle of a pair would misjudge the yield


class _Pairs(NamedTuple):
    first: Score
    second: Score
    weights: Raw  # for each sample, the gradient's part for a unit difference of its two losses

    def gradient(self, change: np.ndarray) -> Raw:
        """Return the gradient of a sum over the samples, from how much more each one's term is on the first side."""
        return {name: np.tensordot(change, each, 1) for name, each in self.weights.items()}


class Perturbation:
    """The estimator that perturbs designs by `size`, which is δ. If that is 0, each batch chooses its own.

    Where it `follows_measures`, δ must suit each spec's measure, and not only the loss.
    """

    def __init__(self, problem: Problem, follows_measures: bool, size: float) -> None:
        self._problem, self._follows_measures, self._size, space = problem, follows_measures, size, problem.space
        moving = {name: each for name, each in space.trainables.items() if space.free[name].any()}
        self._discrete = {name for name, each in moving.items() if each.has_logits}
        self._analog = moving.keys() - self._discrete

    def losses(self, raw: Raw, step: int) -> Losses:
        pairs, tail = self._pairs(raw, step, self._size or self.choose_size(raw, step)), self._problem.training.tail
        losses = np.stack([pairs.first.samples, pairs.second.samples])

        def gradient_over(kept: np.ndarray) -> Raw:
            # CVaR counts only what passes its quantile.
            terms = np.maximum(losses, np.quantile(losses[:, kept], 1 - tail)) / tail if tail < 1 else losses
            return pairs.gradient(np.where(kept, terms[0] - terms[1], 0) / kept.sum())

        return Losses(losses, np.maximum(pairs.first.chips.status, pairs.second.chips.status).max(0), gradient_over)

    def linearised(self, raw: Raw, step: int) -> Linearised:
        """Linearise midway between the two sides, which to second order is the design itself."""
        pairs = self._pairs(raw, step, self._size or self.choose_size(raw, step))
        first, second = sides = pairs.first.chips, pairs.second.chips

        def pull_back(weights: Weights) -> Raw:
            terms = [each * (first.surrogates[name] - second.surrogates[name]) for name, each in weights.items()]
            change = np.nansum(terms, (0, 1))
            if list(weights) != [LOSS] or LOSS in first.specs:
                # A chip that is lost on one side alone counts as much as the largest change of any other.
                lost = [np.isnan([side.surrogates[name] for name in first.specs]).any((0, 1)) for side in sides]
                change += (abs(change).max() or 1.0) * (lost[0].astype(float) - lost[1])
            return pairs.gradient(change)

        middle = replace(
            first,
            losses=(first.losses + second.losses) / 2,
            status=np.maximum(first.status, second.status),
            measures={name: (each + second.measures[name]) / 2 for name, each in first.measures.items()},
            surrogates={name: (each + second.surrogates[name]) / 2 for name, each in first.surrogates.items()},
        )
        return Linearised(middle, pull_back)

    def _pairs(self, raw: Raw, step: int, size: float) -> _Pairs:
        (experiment, space, training), generator = self._problem, self._problem.generator("perturbation", step)
        taking_turns, count = bool(self._analog and self._discrete), training.samples
        analog_turn = (np.arange(count) + step) % 2 == 0 if taking_turns else np.full(count, bool(self._analog))
        first, second, weights = {}, {}, {}
        for name, value in raw.items():
            turn = analog_turn != (name in self._discrete)
            moves = turn.reshape(-1, *(1,) * value.ndim) & space.free[name]
            if space.trainables[name].has_logits:
                first[name], second[name], weight = _two_choices(generator, value, moves, space.free[name])
            else:
                reach = np.maximum(size, space.trainables[name].least_move_at(value))  # a rounded one has to change
                first[name], second[name], weight = _two_sides(generator, value, moves, reach)
            weights[name] = 2 * weight if taking_turns else weight
        scores = [experiment.score_each(space.decode_each(side), self._problem.batch(step)) for side in (first, second)]
        return _Pairs(scores[0], scores[1], weights)

    def _roughness(self, raw: Raw, step: int, size: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the RMS difference quotient of each thing that training follows, and whether it must not be 0."""
        first, second, _ = self._pairs(raw, step, size)
        changes, needed = [first.samples - second.samples], [True]
        if self._follows_measures:
            chips = first.chips
            changes = [chips.surrogates[name] - second.chips.surrogates[name] for name in chips.surrogates]
            needed = [name in chips.specs and chips.passed(name).mean() < 0.5 for name in chips.surrogates]
        finite = [change[np.isfinite(change)] for change in changes]
        return np.array([np.sqrt(np.mean(each**2)) / size if each.size else 0.0 for each in finite]), np.array(needed)

    def choose_size(self, raw: Raw, step: int) -> float:
        """Choose δ. A large one smooths the loss and so moves its optimum: the second half of training halves it."""
        size = self._steady_size(raw, step) if self._analog else float(_SIZES[0])
        if self._problem.experiment.system.parameters.trims:
            # A chip that changes its code makes a jump. Those are too rare for one batch to show, and swamp a small δ.
            size = max(size, _LEAST_WITH_TRIMS)
        return size / 2 if size > _SIZES[2] and step >= self._problem.training.steps / 2 else size

    def _steady_size(self, raw: Raw, step: int) -> float:
        """Return the smallest δ at which the difference quotients are no rougher than at twice that.

        Those of a smooth loss keep their size as δ shrinks. Those of a loss with jumps or chaos grow, or are all 0.
        """
        sizes = _SIZES[:_SIZES_FOR_YIELD] if self._follows_measures else _SIZES
        here, needed = self._roughness(raw, step, sizes[0])
        for size in sizes[:-1]:
            wider, _ = self._roughness(raw, step, 2 * size)
            if ((wider / _STEADY**3 <= here) & (here <= _STEADY * wider) & ((here > 0) | ~needed)).all():
                return float(size)
            here = wider
        return float(_SIZES[-2] if not here.any() else sizes[-3])


def _two_sides(generator: Generator, raw: np.ndarray, moves: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return two perturbed values for each sample, and the weight of the difference of their losses."""
    change = size * moves * generator.choice([-1.0, 1.0], moves.shape)
    first, second = np.clip([raw + change, raw - change], -1, 1)
    return first, second, moves / np.where(moves, first - second, 1)


def _two_choices(generator: Generator, raw: np.ndarray, moves: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return two draws of the logits for each sample, and the weight of the difference of their losses."""
    first, second = raw + free * generator.gumbel(size=(2, *moves.shape))
    second = np.where(moves, second, first)
    first_hot, second_hot = ((side == side.max(1, keepdims=True)).astype(float) for side in (first, second))
    return first, second, (first_hot - second_hot) / 2
