"""The gradient from perturbed designs, for losses whose single trajectories have no useful slope.

Each sample is simulated twice, as the same chip with the same input and noise. Its analog trainables move by ±δ in a
random direction e of ±1, and the mean of (L₊ - L₋) e / 2δ estimates the gradient of the loss, smoothed over δ. Its
discrete ones are drawn twice from their logits, and the mean of (L₊ - L₋) (hot₊ - hot₋) / 2 is the gradient of the
expected loss in those logits. Where there are both kinds, samples take turns, so that neither drowns the other.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shem.model.draws import stream_key
from shem.model.parameters.space import Raw, Space
from shem.montecarlo.corners import CornerResults
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.statistics import Score
from shem.train.settings import Training

_SIZES = 0.01 * 2.0 ** np.arange(7)  # of δ, in the normalised parameters
_STEADY = 1.2
_LEAST_WITH_TRIMS = 0.16
_SIZES_FOR_YIELD = 5  # of those; at the larger ones, the middle of a pair would misjudge the yield


class Pairs(NamedTuple):
    first: Score
    second: Score
    weights: Raw  # for each sample, the gradient's part for a unit difference of its two losses

    def gradient(self, change: np.ndarray) -> Raw:
        """Of a sum over the samples, from how much more each one's term is on the first side."""
        return {name: np.tensordot(change, each, 1) for name, each in self.weights.items()}

    def middle(self) -> CornerResults:
        """Midway between the two sides, which to second order is the design itself."""
        first, second = self.first.chips, self.second.chips

        def means(one: dict, other: dict) -> dict:
            return {name: (one[name] + other[name]) / 2 for name in one}

        return replace(
            first,
            losses=(first.losses + second.losses) / 2,
            status=np.maximum(first.status, second.status),
            measures=means(first.measures, second.measures),
            surrogates=means(first.surrogates, second.surrogates),
        )


class Perturbation:
    def __init__(self, experiment: MonteCarlo, space: Space, training: Training) -> None:
        self._experiment, self._space, self._training = experiment, space, training
        moving = {name: each for name, each in space.trainables.items() if space.free[name].any()}
        self._discrete = {name for name, each in moving.items() if each.has_logits}
        self._analog = moving.keys() - self._discrete

    def pairs(self, raw: Raw, step: int, size: float) -> Pairs:
        count, space = self._training.samples, self._space
        generator = np.random.default_rng(stream_key(self._experiment.seed, "perturbation", step))
        taking_turns = bool(self._analog and self._discrete)
        analog_turn = (np.arange(count) + step) % 2 == 0 if taking_turns else np.full(count, bool(self._analog))
        moved, weights = {}, {}
        for name, value in raw.items():
            turn = analog_turn != (name in self._discrete)
            moves = turn.reshape(-1, *(1,) * value.ndim) & space.free[name]
            if space.trainables[name].has_logits:
                moved[name], weights[name] = _two_choices(generator, value, moves, space.free[name])
            else:
                reach = max(size, space.trainables[name].least_move)  # a rounded one has to change its level
                moved[name], weights[name] = _two_sides(generator, value, moves, reach)
            weights[name] = weights[name] * (2 if taking_turns else 1)
        occasion = self._experiment.occasion("train", step, first=step * count)
        first, second = (
            self._experiment.score_each(space.decode_each({name: both[side] for name, both in moved.items()}), occasion)
            for side in range(2)
        )
        return Pairs(first, second, weights)

    def _roughness(self, raw: Raw, step: int, size: float) -> tuple[np.ndarray, np.ndarray]:
        """The size of the difference quotients of each thing that training follows, and whether it must have any."""
        first, second, _ = self.pairs(raw, step, size)
        changes, needed = [first.samples - second.samples], [True]
        if self._training.objective == "yield":
            sheet = first.chips
            changes = [sheet.surrogates[name] - second.chips.surrogates[name] for name in sheet.surrogates]
            needed = [name in sheet.specs and sheet.passed(name).mean() < 0.5 for name in sheet.surrogates]
        finite = [change[np.isfinite(change)] for change in changes]
        return np.array([np.sqrt(np.mean(each**2)) / size if each.size else 0.0 for each in finite]), np.array(needed)

    def choose_size(self, raw: Raw, step: int) -> float:
        """A large δ smooths the loss, and so moves its optimum. The second half of training therefore halves one."""
        size = self._steady_size(raw, step)
        if self._experiment.system.parameters.trims:
            # A chip that changes its code makes a jump. Those are too rare for one batch to show, and swamp a small δ.
            size = max(size, _LEAST_WITH_TRIMS)
        return size / 2 if size > _SIZES[2] and step >= self._training.steps / 2 else size

    def _steady_size(self, raw: Raw, step: int) -> float:
        """The smallest δ at which the difference quotients are no rougher than at twice that.

        Those of a smooth loss keep their size as δ shrinks. Those of a loss with jumps or chaos grow, or are all 0.
        """
        if not self._analog:
            return float(_SIZES[0])
        sizes = _SIZES[:_SIZES_FOR_YIELD] if self._training.objective == "yield" else _SIZES
        here, needed = self._roughness(raw, step, sizes[0])
        for size in sizes[:-1]:
            wider = self._roughness(raw, step, 2 * size)[0]
            if ((wider / _STEADY**3 <= here) & (here <= _STEADY * wider) & ((here > 0) | ~needed)).all():
                return float(size)
            here = wider
        return float(_SIZES[-2] if not here.any() else sizes[-3])


def _two_sides(
    generator: np.random.Generator, raw: np.ndarray, moves: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    change = size * moves * generator.choice([-1.0, 1.0], moves.shape)
    sides = np.clip([raw + change, raw - change], -1, 1)
    return sides, moves / np.where(moves, sides[0] - sides[1], 1)


def _two_choices(
    generator: np.random.Generator, logits: np.ndarray, moves: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    first, second = logits + free * generator.gumbel(size=(2, *moves.shape))
    sides = np.stack([first, np.where(moves, second, first)])
    hot = (sides == sides.max(2, keepdims=True)).astype(float)
    return sides, (hot[0] - hot[1]) / 2
