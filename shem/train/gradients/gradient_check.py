"""The check of the gradient: does that of single trajectories describe the batch's loss?

Along a short line through the design, the gradient must add up to the change of the loss. Both are taken on the same
samples, so for a smooth loss they agree however noisy the batch is. Jumps, counts and chaos never do. The check runs
the training step's own program, and so compiles nothing.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from shem.model.parameters.space import Raw
from shem.model.task import LOSS
from shem.montecarlo.statistics import Estimate
from shem.train.gradients.autodiff import Autodiff
from shem.train.problem import Problem

_LENGTHS = (0.03, 0.12, 0.5)  # to each side, in the normalised parameters; a longer one where the loss does not move
_MOST_POINTS = 17
_FEW_TRAINABLES = 4  # are checked one by one
_ROUNDING = 2e-4  # of the loss: a change that the solver's own error could explain


def is_due(step: int) -> bool:
    return step == 10 or step % (25 if step <= 200 else 100) == 0


class _Point(NamedTuple):
    losses: np.ndarray
    derivative: float  # along the whole line


def find_fault(autodiff: Autodiff, raw: Raw, step: int) -> str | None:
    """Return what is wrong with the gradient at this design, if anything."""
    for what, direction in _directions(autodiff.problem, step):
        moved: set[str] = set()
        for length in _LENGTHS:
            first, last = (autodiff.problem.space.moved(raw, direction, side * length) for side in (-1, 1))
            points = cache(partial(_points, autodiff, first, last, step))
            for name in [name for name in points(0.0) if name not in moved]:
                moves, fault = _check_line(points, name)
                if fault:
                    return f"{'its gradient' if name == LOSS else f'the gradient of {name!r}'} in {what} {fault}"
                if moves:
                    moved.add(name)
            if moved == points(0.0).keys():
                break
    return None


def _directions(problem: Problem, step: int) -> Iterator[tuple[str, Raw]]:
    """Yield the directions to check in this step, each with its description."""
    (_, space, training), generator = problem, problem.generator("audit", step)
    # A straight-through gradient is an estimate by design, and no derivative.
    exact = {name: each.has_exact_gradient(training.gumbel.straight_through) for name, each in space.trainables.items()}
    random = {key: (free & exact[key]) * generator.choice([-1.0, 1.0], free.shape) for key, free in space.free.items()}
    names = [name for name, signs in random.items() if signs.any()]
    if len(names) > _FEW_TRAINABLES:
        yield "the trainables", random
    # The first check looks at every name if there are few. Later ones take turns.
    for name in names if step == 0 and len(names) <= _FEW_TRAINABLES else generator.permutation(names)[:1]:
        yield f"'{name}'", {key: signs if key == name else 0 * signs for key, signs in random.items()}


def _points(autodiff: Autodiff, first: Raw, last: Raw, step: int, share: float) -> dict[str, _Point]:
    """Evaluate the loss, and in training for yield each measure with a spec, at a `share` of the way along a line."""
    raw = {name: first[name] + share * (last[name] - first[name]) for name in first}
    index = np.arange(autodiff.problem.training.batch_size)

    def point(values: np.ndarray, gradient: Raw) -> _Point:
        return _Point(values, sum(float((gradient[name] * (last[name] - first[name])).sum()) for name in first))

    if not autodiff.follows_measures:
        found = autodiff(raw, step, index, np.full(len(index), 1 / len(index)))
        return {LOSS: point(found.losses, found.gradient)}
    chips, pull_back = autodiff.linearised(raw, step, index)
    return {
        name: point(chips.values(name).mean(0), pull_back({name: np.isfinite(surrogate) / surrogate.size}))
        for name, surrogate in chips.surrogates.items()
    }


def _check_line(points_at: Callable[[float], dict[str, _Point]], name: str) -> tuple[bool, str | None]:
    """Return whether the loss or measure moves along the line, and how its gradient fails to explain that."""
    count = 2
    while True:
        points = [points_at(share)[name] for share in np.linspace(0, 1, count).tolist()]
        if not all(np.isfinite(each.losses).all() and np.isfinite(each.derivative) for each in points):
            return True, None  # training itself reports failed samples, if it ever goes there
        change, means = Estimate.of(points[-1].losses - points[0].losses), [each.losses.mean() for each in points]
        predicted = _integral([each.derivative for each in points])
        allowed = 0.3 * max(abs(change.value), abs(predicted)) + 3 * np.nan_to_num(change.stderr)
        allowed += 0.1 * abs(np.diff(means)).sum() + _ROUNDING * max(map(abs, means))
        if abs(predicted - change.value) <= allowed:
            return bool((points[-1].losses != points[0].losses).any()), None
        if count >= _MOST_POINTS or (count > 2 and not any(each.derivative for each in points)):
            return True, _diagnosis(change.value, predicted)
        count = 2 * count - 1


def _integral(values: list[float]) -> float:
    """Integrate over [0, 1] by Simpson's rule, or for two points by the trapezoidal rule."""
    if len(values) == 2:
        return (values[0] + values[1]) / 2
    return (values[0] + 4 * sum(values[1::2]) + 2 * sum(values[2:-1:2]) + values[-1]) / (3 * (len(values) - 1))


def _diagnosis(change: float, predicted: float) -> str:
    figures = f"it predicts a change of {predicted:.2g} where the loss changes by {change:.2g}"
    if abs(predicted) < 0.02 * abs(change):
        return f"is zero, as that of a count or a comparator is: {figures}"
    if abs(predicted) > 3 * abs(change):
        return f"is chaotic, or follows a ripple between jumps: {figures}"
    return f"{'has the wrong sign' if predicted * change < 0 else 'misses the jumps of the loss'}: {figures}"
