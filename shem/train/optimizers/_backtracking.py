"""Backtracking: a step that leaves the design worse than it started is taken again, shorter.

A rate in normalised parameters knows nothing of the loss. It is far too high where the bounds are wide, or where many
correlated weights all move one way. So each raw number has a factor on the rate, which starts at 1. The test is not
monotone, since momentum must be free to overshoot: a run that stays better than its start never notices it.

A batch that passes the ceiling may only be an unlucky one, so the previous design is simulated on it too. If the step
is to blame, it is cut in the elements whose gradient says so, which lets the others keep their pace. A factor that has
been cut then follows the sign of the gradient, as in Rprop: it grows while its steps lead downhill, and else shrinks.
A descent along a constraint zigzags whatever its pace, so while it is `travelling` the factors grow in any case.
"""

import math
from typing import NamedTuple

import numpy as np

from shem.model.parameters.space import Raw
from shem.montecarlo.failures import Divergence
from shem.train.objectives.base import Evaluation, GradientNotFinite
from shem.train.optimizers._base import Differentiate

_CUT = 4.0  # of a step's length, in one try
_MOST_TRIES, _AIMED_TRIES = 12, 8
_LEAST_GAIN = 0.02  # of the excess: a try that gains less has ended on a plateau
_GROWTH = 1.1
_LEAST_FACTOR = 1e-12
_ROUNDING = 1e-4  # of a merit: a rise that the solver's own error could explain


class Accepted(NamedTuple):
    """A design that training goes on from, and what backtracking remembers. All of it is part of a checkpoint."""

    raw: Raw
    merits: np.ndarray  # on its own batch
    ceiling: np.ndarray  # which the merits may reach without a second look
    factors: Raw  # of the rate

    @classmethod
    def first(cls, result: Evaluation, ceiling: np.ndarray) -> "Accepted":
        return cls(result.raw, result.merits, ceiling, {name: np.ones(each.shape) for name, each in result.raw.items()})


def backtrack(
    previous: Accepted, raw: Raw, differentiate: Differentiate, *, is_first: bool, travelling: bool
) -> tuple[Accepted, Evaluation]:
    """Return the design to go on from, with its evaluation: `raw`, or one nearer to the `previous` design.

    Failing samples count as a rise in the first step, and once the rate has proved too high. Otherwise the descent
    itself has led to them, and they stop training.
    """
    factors, ceiling = previous.factors, previous.ceiling
    rate_in_doubt = is_first or any((each < 1).any() for each in factors.values())
    result = _tried(differentiate, raw) if rate_in_doubt else differentiate(raw)
    if result is None or _excess(result, ceiling):
        before = differentiate(previous.raw)
        ceiling = np.fmax(ceiling, before.merits)
        # The same design on two batches shows how much of a rise is too small to matter.
        allowed, last_excess = np.fmax(ceiling, before.merits + abs(before.merits - previous.merits)), math.inf
        for tries in range(_MOST_TRIES):
            if not (excess := math.inf if result is None else _excess(result, allowed)):
                break
            step = {name: raw[name] - previous.raw[name] for name in raw}
            if result is not None and excess < (1 - _LEAST_GAIN) * last_excess:
                parts = {name: np.maximum(step[name] * result.gradient[name], 0) for name in raw}
            else:  # the step's end says nothing, so suspect first the elements that were to gain most, and then all
                parts = {name: abs(step[name] * before.gradient[name]) * (tries < _AIMED_TRIES) for name in raw}
            cuts = _cuts(step, parts)
            raw = {name: previous.raw[name] + cuts[name] * step[name] for name in raw}
            factors = {name: factors[name] * cuts[name] for name in raw}
            result, last_excess = _tried(differentiate, raw), excess
    result = result or differentiate(raw)  # which raises the error
    return Accepted(raw, result.merits, ceiling, _adapted(factors, previous.raw, result, travelling)), result


def _tried(differentiate: Differentiate, raw: Raw) -> Evaluation | None:
    """Return a design's evaluation, or None if too many of its samples fail."""
    try:
        return differentiate(raw)
    except GradientNotFinite:
        raise
    except Divergence:
        return None


def _excess(result: Evaluation, limits: np.ndarray) -> float:
    """Return how far the merits are above their limits, or 0."""
    return float(np.fmax(result.merits - limits - _ROUNDING * abs(result.merits), 0).sum())


def _cuts(step: Raw, parts: Raw) -> Raw:
    """Return a factor for each element of a step, from its part in the rise. If none has a part, all are cut alike.

    A part falls as the square of its factor. The largest are cut to one level, at which their sum is what an even cut
    would leave.
    """
    ordered = np.sort(np.concatenate([[0.0], *(each.ravel() for each in parts.values())]))
    sums_if_cut_to = np.cumsum(ordered) + ordered * np.arange(len(ordered))[::-1]
    level = np.interp(ordered.sum() / _CUT**2, sums_if_cut_to, ordered)
    if not level > 0:
        return {name: np.where(each != 0, 1 / _CUT, 1.0) for name, each in step.items()}
    return {name: np.sqrt(level / np.maximum(each, level)) for name, each in parts.items()}


def _adapted(factors: Raw, origin: Raw, result: Evaluation, travelling: bool) -> Raw:
    """Return the factors for the next step. One that is 1 stays 1."""
    adapted = {}
    for name, factor in factors.items():
        downhill = 1 if travelling else -np.sign(result.gradient[name]) * np.sign(result.raw[name] - origin[name])
        adapted[name] = np.where(factor < 1, np.clip(factor * _GROWTH**downhill, _LEAST_FACTOR, 1), 1.0)
    return adapted
