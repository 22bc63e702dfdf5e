"""The check of the gradient: does that of single trajectories describe the batch's loss?

Along a short line through the design, the gradient must add up to the change of the loss. Both are taken on the same
samples, so for a smooth loss they agree however noisy the batch is. Jumps, counts and chaos never do. The check runs
the training step's own program, and so compiles nothing.

In training for yield, only the measures near a limit steer, and each is weighted until enough chips pass. So the check
passes over the others, and asks of these only that the gradient points the right way.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from shem.model.parameters.space import Raw
from shem.model.task import LOSS
from shem.montecarlo.corners import CornerResults
from shem.montecarlo.statistics import Estimate
from shem.train.gradients.autodiff import Autodiff

_LENGTHS = (0.03, 0.12, 0.5)  # to each side, in the normalised parameters; a longer one where the loss does not move
_OF_VALUE = 0.3  # the most of a positive value that the first length spans: a loss often has a pole at 0
_MOST_POINTS = 17
_FEW_TRAINABLES = 4  # are checked one by one
_ROUNDING = 2e-4  # of the loss: a change that the solver's own error could explain
_BLIND = 0.02  # a gradient that explains less than this share of a change is as good as zero
_LEAST_TO_STEER = 0.15  # the share of a measure's change that its gradient must explain


def is_due(step: int) -> bool:
    return step == 10 or step % (25 if step <= 200 else 100) == 0


class _Point(NamedTuple):
    losses: np.ndarray
    gradient: Raw
    derivative: float  # along the whole line
    chips: CornerResults | None = None  # if it is of a measure that is there only for its spec


class _Direction(NamedTuple):
    description: str
    signs: Raw
    is_exact: bool = True  # otherwise the gradient is an estimate, which is at fault only if it is zero


def find_fault(autodiff: Autodiff, raw: Raw, step: int) -> str | None:
    """Return what is wrong with the gradient at this design, if anything."""
    for direction in _directions(autodiff, raw, step):
        settled: set[str] = set()
        for length in _LENGTHS:
            first, last = (autodiff.problem.space.moved(raw, direction.signs, side * length) for side in (-1, 1))
            points = cache(partial(_points, autodiff, first, last, step))
            for name in [name for name in points(0.0) if name not in settled]:
                is_settled, fault = _check_line(points, name, direction.is_exact, is_longer=length > _LENGTHS[0])
                if fault:
                    whose = "its gradient" if name == LOSS else f"the gradient of {name!r}"
                    return f"{whose} in {direction.description} {fault}"
                if is_settled:
                    settled.add(name)
            if settled == points(0.0).keys():
                break
    return None


def _directions(autodiff: Autodiff, raw: Raw, step: int) -> Iterator[_Direction]:
    """Yield the directions to check in this step."""
    (_, space, training), generator = autodiff.problem, autodiff.problem.generator("audit", step)
    # A straight-through gradient is an estimate by design, and no derivative.
    exact = {name: each.has_exact_gradient(training.gumbel.straight_through) for name, each in space.trainables.items()}
    random = {key: free * generator.choice([-1.0, 1.0], free.shape) for key, free in space.free.items()}
    for key, signs in random.items():
        random[key] = signs * np.minimum(1, _OF_VALUE * space.trainables[key]._distance_to_zero(raw[key]) / _LENGTHS[0])
    free = [name for name, signs in random.items() if signs.any()]
    names = [name for name in free if exact[name]]

    def along(chosen: list[str]) -> Raw:
        return {key: signs * (key in chosen) for key, signs in random.items()}

    if len(names) > _FEW_TRAINABLES:
        yield _Direction("the trainables", along(names))
    # The first check looks at every name if there are few. Later ones take turns.
    singled_out = names if step == 0 and len(names) <= _FEW_TRAINABLES else generator.permutation(names)[:1].tolist()
    for name in singled_out:
        yield _Direction(f"'{name}'", along([name]))
    # One without any gradient would never move, so it must not wait for its turn.
    if step == 0 and (others := [name for name in free if name not in singled_out]):
        here = _points(autodiff, raw, raw, step, 0.0).values()
        if blind := [name for name in others if not any(point.gradient[name].any() for point in here)]:
            # A choice of levels has to reach the next one.
            reach = {
                name: np.maximum(1, space.trainables[name].least_move_at(raw[name]) / _LENGTHS[-1]) for name in raw
            }
            signs = {name: each * reach[name] for name, each in along(blind).items()}
            yield _Direction(", ".join(map(repr, blind)), signs, all(exact[name] for name in blind))


def _points(autodiff: Autodiff, first: Raw, last: Raw, step: int, share: float) -> dict[str, _Point]:
    """Evaluate the loss, and in training for yield each measure with a spec, at a `share` of the way along a line."""
    raw = {name: first[name] + share * (last[name] - first[name]) for name in first}
    index = np.arange(autodiff.problem.training.batch_size)

    def point(values: np.ndarray, gradient: Raw, chips: CornerResults | None = None) -> _Point:
        derivative = sum(float((gradient[name] * (last[name] - first[name])).sum()) for name in first)
        return _Point(values, gradient, derivative, chips)

    if not autodiff.follows_measures:
        found = autodiff(raw, step, index, np.full(len(index), 1 / len(index)))
        return {LOSS: point(found.losses, found.gradient)}
    chips, pull_back = autodiff.linearised(raw, step, index)
    points = {}
    for name, surrogate in chips.surrogates.items():
        gradient = pull_back({name: np.isfinite(surrogate) / surrogate.size})
        points[name] = point(chips.values(name).mean(0), gradient, None if name == LOSS else chips)
    return points


def _is_slack(ends: list[_Point], name: str) -> bool:
    """Return whether a measure is further from its limits than it varies, over the chips and along the line."""
    batches = [end.chips for end in ends if end.chips is not None]
    if not batches:
        return False
    values = np.concatenate([chips.values(name) for chips in batches], axis=1)
    low, high = values.min(1), values.max(1)
    return bool(batches[0].specs[name].is_met(np.array([2 * low - high, 2 * high - low])).all())


def _check_line(
    points_at: Callable[[float], dict[str, _Point]], name: str, is_exact: bool, is_longer: bool
) -> tuple[bool, str | None]:
    """Return whether the line settles the check of the loss or a measure, and how its gradient is at fault.

    A line that `is_longer` than the first asks only whether the gradient is too small. Its points lie too far apart
    to integrate a gradient that has narrow peaks, as where a sample passes a saddle.
    """
    count, ends = 2, [points_at(share)[name] for share in (0.0, 1.0)]
    if _is_slack(ends, name) or (not is_exact and any(end.derivative for end in ends)):
        return True, None
    while True:
        points = [points_at(share)[name] for share in np.linspace(0, 1, count).tolist()]
        if not all(np.isfinite(each.losses).all() and np.isfinite(each.derivative) for each in points):
            return True, None  # training itself reports failed samples, if it ever goes there
        change, means = Estimate.of(points[-1].losses - points[0].losses), [each.losses.mean() for each in points]
        predicted, steepest = _integral([each.derivative for each in points]), max(abs(e.derivative) for e in points)
        # Jumps of both signs may hide in the mean's standard error, but no sample may move without a gradient.
        moves = abs(points[-1].losses - points[0].losses)
        if not steepest and moves.mean() > _ROUNDING * abs(points[0].losses).mean():
            if count > 2:
                return True, _diagnosis(change.value or moves.mean(), 0.0)
            count = 3
            continue
        error, allowed = abs(predicted - change.value), 0.3 * max(abs(change.value), abs(predicted))
        allowed += 0.1 * abs(np.diff(means)).sum() + _ROUNDING * max(map(abs, means))
        steers = ends[0].chips is not None and predicted * change.value > 0
        steers = steers and _LEAST_TO_STEER * abs(change.value) <= abs(predicted) <= 3 * abs(change.value)
        if steers or error <= allowed or (is_longer and predicted * change.value > change.value**2 > 0):
            return bool(moves.any()), None
        if error <= allowed + 3 * np.nan_to_num(change.stderr):
            # Where the samples move far more than the gradient says, only a longer line can tell noise from a trend.
            return bool(steepest > _LEAST_TO_STEER * moves.mean()), None
        if count >= _MOST_POINTS or (count > 2 and not steepest):
            return True, _diagnosis(change.value, predicted)
        count = 2 * count - 1


def _integral(values: list[float]) -> float:
    """Integrate over [0, 1] by Simpson's rule, or for two points by the trapezoidal rule."""
    if len(values) == 2:
        return (values[0] + values[1]) / 2
    return (values[0] + 4 * sum(values[1::2]) + 2 * sum(values[2:-1:2]) + values[-1]) / (3 * (len(values) - 1))


def _diagnosis(change: float, predicted: float) -> str:
    figures = f"it predicts a change of {predicted:.2g} where the loss changes by {change:.2g}"
    if abs(predicted) < _BLIND * abs(change):
        return f"is zero, as that of a count or a comparator is: {figures}"
    if abs(predicted) > 3 * abs(change):
        return f"is chaotic, or follows a ripple between jumps: {figures}"
    return f"{'has the wrong sign' if predicted * change < 0 else 'misses the jumps of the loss'}: {figures}"
