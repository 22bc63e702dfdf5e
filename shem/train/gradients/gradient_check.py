"""The check of the gradient: does the slope of single trajectories describe the batch's loss?

Along a short line through the design, the slope must add up to the change of the loss. Both are taken on the same
samples, so for a smooth loss they agree however noisy the batch is. Jumps, counts and chaos never do. The check runs
the training step's own program, and so compiles nothing.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from shem.model.draws import stream_key
from shem.model.parameters.space import Raw, Space
from shem.model.task import LOSS
from shem.montecarlo.statistics import Estimate
from shem.train.gradients.autodiff import Autodiff
from shem.train.settings import Training

_LENGTHS = (0.03, 0.12, 0.5)  # to each side, in the normalised parameters; a longer one where the loss does not move
_MOST_POINTS = 17
_FEW_TRAINABLES = 4  # are checked one by one
_ROUNDING = 2e-4  # of the loss: a change that the solver's own error could explain


def is_due(step: int) -> bool:
    return step == 10 or step % (25 if step <= 200 else 100) == 0


class _Point(NamedTuple):
    losses: np.ndarray
    slope: float  # along the whole line


class GradientCheck:
    def __init__(self, slopes: Autodiff, space: Space, training: Training, seed: int) -> None:
        self._slopes, self._space, self._seed = slopes, space, seed
        self._index, self._by_guides = np.arange(training.batch_size), training.objective == "yield"
        # A straight-through slope is an estimate by design, and no derivative.
        self._checked = {
            name: free & space.trainables[name].has_slope(training.gumbel.straight_through)
            for name, free in space.free.items()
        }

    def fault(self, raw: Raw, step: int) -> str | None:
        """What is wrong with the slope at this design, if anything."""
        for what, direction in self._directions(step):
            undecided = None
            for length in _LENGTHS:
                first, last = (self._space.moved(raw, direction, side * length) for side in (-1, 1))
                points = cache(partial(self._points, first, last, step))
                still = []
                for name in points(0.0) if undecided is None else undecided:
                    moved, fault = _along(points, name)
                    if fault:
                        return f"{'its slope' if name == LOSS else f'the slope of {name!r}'} in {what} {fault}"
                    still += [] if moved else [name]
                if not (undecided := still):
                    break
        return None

    def _directions(self, step: int) -> Iterator[tuple[str, Raw]]:
        generator = np.random.default_rng(stream_key(self._seed, "audit", step))
        random = {name: marks * generator.choice([-1.0, 1.0], marks.shape) for name, marks in self._checked.items()}
        names = [name for name, marks in self._checked.items() if marks.any()]
        if len(names) > _FEW_TRAINABLES:
            yield "the trainables", random
        # The first check looks at every name if there are few. Later ones take turns.
        for name in names if step == 0 and len(names) <= _FEW_TRAINABLES else generator.permutation(names)[:1]:
            yield f"'{name}'", {key: value * (key == name) for key, value in random.items()}

    def _points(self, first: Raw, last: Raw, step: int, share: float) -> dict[str, _Point]:
        """For the loss, and in training for yield for each measure that has a spec."""
        raw = {name: first[name] + share * (last[name] - first[name]) for name in first}

        def point(values: np.ndarray, gradient: Raw) -> _Point:
            return _Point(values, sum(float((gradient[name] * (last[name] - first[name])).sum()) for name in first))

        if not self._by_guides:
            found = self._slopes(raw, step, self._index, np.full(len(self._index), 1 / len(self._index)))
            return {LOSS: point(found.losses, found.gradient)}
        sheet, pull_back = self._slopes.linearised(raw, step, self._index)
        return {
            name: point(sheet.values(name).mean(0), pull_back({name: np.isfinite(surrogate) / surrogate.size}))
            for name, surrogate in sheet.surrogates.items()
        }


def _along(points_at: Callable[[float], dict[str, _Point]], name: str) -> tuple[bool, str | None]:
    """Whether the loss or measure moves along the line, and how its slope fails to explain that."""
    count = 2
    while True:
        points = [points_at(share)[name] for share in np.linspace(0, 1, count).tolist()]
        if not all(np.isfinite(each.losses).all() and np.isfinite(each.slope) for each in points):
            return True, None  # training itself reports failed samples, if it ever goes there
        change, means = Estimate.of(points[-1].losses - points[0].losses), [each.losses.mean() for each in points]
        predicted = _integral([each.slope for each in points])
        allowed = 0.3 * max(abs(change.value), abs(predicted)) + 3 * np.nan_to_num(change.stderr)
        allowed += 0.1 * abs(np.diff(means)).sum() + _ROUNDING * max(map(abs, means))
        if abs(predicted - change.value) <= allowed:
            return bool((points[-1].losses != points[0].losses).any()), None
        if count >= _MOST_POINTS or (count > 2 and not any(each.slope for each in points)):
            return True, _diagnosis(change.value, predicted)
        count = 2 * count - 1


def _integral(slopes: list[float]) -> float:
    """By Simpson's rule, or for two points the trapezoid's."""
    if len(slopes) == 2:
        return (slopes[0] + slopes[1]) / 2
    return (slopes[0] + 4 * sum(slopes[1::2]) + 2 * sum(slopes[2:-1:2]) + slopes[-1]) / (3 * (len(slopes) - 1))


def _diagnosis(change: float, predicted: float) -> str:
    figures = f"it predicts a change of {predicted:.2g} where the loss changes by {change:.2g}"
    if abs(predicted) < 0.02 * abs(change):
        return f"is zero, as that of a count or a comparator is: {figures}"
    if abs(predicted) > 3 * abs(change):
        return f"is chaotic, or follows a ripple between jumps: {figures}"
    return f"{'has the wrong sign' if predicted * change < 0 else 'misses the jumps of the loss'}: {figures}"
