"""The direction that raises the yield, or that lowers the loss while it keeps the target yield.

Each limit at each corner is a constraint. A chip's penalty is log(1 + Σ softplus(excess / width)) over the constraints.
A constraint's width is the largest of three lengths in its measure's own unit, so the user gives no weights: a share of
the measure's spread over the chips, a share of its distance from the limit, and its recent movement in one step.

With a loss too, the direction is that of the loss plus a multiple of that of the penalty, each of unit length. At the
best design the two are opposite. The multiple is the batch's share of failures over the share aimed at, so the design
comes to rest where those are equal. A slowly adapted factor makes up for noise, which shortens a direction's useful
part.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from shem.model.parameters.space import Raw
from shem.model.task import LOSS
from shem.montecarlo.corners import CornerResults
from shem.train.gradients.base import Linearised, Weights

_USUAL_TEST, _LEAST_AIM = 4096, 0.8
_OF_SPREAD, _OF_SHORTFALL, _OF_MARGIN = 0.25, 0.3, 0.1
_FORGETTING = 0.3
_LOST = 10.0  # widths, for a measure that is missing and has no surrogate
_STRONGEST, _FAR = 5.0, 15.0  # times the share aimed at; past the second, the loss waits
_ADAPTATION, _FACTORS = 0.02, (0.3, 10.0)


def aim_for(allowed: float) -> float:
    """Return the share of failures to aim at: a standard error below that `allowed`, so that a test may confirm it."""
    return max(allowed - math.sqrt(allowed * (1 - allowed) / _USUAL_TEST), _LEAST_AIM * allowed)


@dataclass(frozen=True)
class Steering:
    """The running estimates that one step of training for yield hands to the next."""

    typical: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the median excess of each constraint
    movement: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of that, in one step
    factor: float = 1.0  # of the penalty's direction, beside that of the loss


class Constraints(NamedTuple):
    """How far each chip is past each limit at each corner. It is NaN where a measure has not even a surrogate."""

    names: list[str]
    scales: np.ndarray  # [limits]: a size for each, in its own unit
    signs: np.ndarray  # [limits, corners, samples]: the derivative of the excess in the surrogate
    excess: np.ndarray

    @classmethod
    def of(cls, chips: CornerResults) -> "Constraints":
        names, scales, signs, excess = [], [], [], []
        for name, spec in chips.specs.items():
            surrogate, missing = chips.surrogates[name], np.isnan(chips.values(name))
            for side, limit in spec.limits.items():
                # A missing measure fails on either side, so its surrogate is led towards the limit.
                sign = np.where(missing, np.sign(surrogate - limit), 1.0 if side == "max" else -1.0)
                names.append(name)
                scales.append(max(map(abs, spec.limits.values())) or 1.0)
                signs.append(sign)
                excess.append(sign * (surrogate - limit))
        return cls(names, np.array(scales), np.array(signs), np.array(excess))

    def typical_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the median excess of each constraint, and half the range of its middle 68%.

        Outliers, such as a settling time that has jumped by a period, so count for little.
        """
        known = np.where(np.isnan(self.excess).all(-1, keepdims=True), 0, self.excess)
        quantile = np.nanquantile if np.isnan(known).any() else np.quantile
        low, typical, high = quantile(known, [0.16, 0.5, 0.84], axis=-1)
        return typical, (high - low) / 2


def _penalty_weights(constraints: Constraints, widths: np.ndarray) -> Weights:
    """Return the derivative of the batch's penalty in each surrogate, up to a positive factor."""
    scaled = np.nan_to_num(constraints.excess / widths[..., None], nan=_LOST).clip(-300, 1e100)
    in_excess = np.exp(-np.logaddexp(0, -scaled)) / (1 + np.logaddexp(0, scaled).sum((0, 1))) / widths[..., None]
    in_surrogate = np.where(np.isnan(constraints.excess), 0, in_excess * constraints.signs)
    return {name: in_surrogate[np.array(constraints.names) == name].sum(0) for name in constraints.names}


def _widths(constraints: Constraints, steering: Steering) -> tuple[np.ndarray, Steering]:
    typical, spread = constraints.typical_and_spread()
    movement = np.zeros_like(typical)
    if steering.typical.shape == typical.shape:
        movement = steering.movement + _FORGETTING * (abs(typical - steering.typical) - steering.movement)
    distance = abs(typical) * np.where(typical > 0, _OF_SHORTFALL, _OF_MARGIN)
    widths = np.maximum.reduce([_OF_SPREAD * spread, distance, movement])
    widths = np.where(widths > 0, widths, 1e-3 * constraints.scales[:, None])
    return widths, replace(steering, typical=typical, movement=movement)


def _normalised(gradient: Raw, kept: Raw | None = None) -> Raw:
    """Return a gradient, or just its `kept` part, scaled to the length 1."""
    largest = max(abs(part).max() for part in gradient.values()) or 1.0
    scaled = {name: (part * kept[name] if kept else part) / largest for name, part in gradient.items()}
    length = np.sqrt(sum(np.square(part).sum() for part in scaled.values()))
    return {name: part / (length or 1.0) for name, part in scaled.items()}


def _blended(of_loss: Raw, of_penalty: Raw, multiple: float, at_bound: Raw) -> Raw:
    """Add the two directions. What only presses against a bound has no say in the balance between them."""

    def blend(kept: Raw | None) -> Raw:
        first, second = _normalised(of_loss, kept), _normalised(of_penalty, kept)
        return {name: first[name] + multiple * second[name] for name in first}

    whole = blend(None)
    return blend({name: at_bound[name] * part >= 0 for name, part in whole.items()})


def loss_direction(batch: Linearised) -> Raw:
    """Return the direction in which the loss rises, of unit length."""
    return _normalised(batch.pull_back({LOSS: np.isfinite(batch.chips.surrogates[LOSS]).astype(float)}))


def descent_direction(
    batch: Linearised, steering: Steering, allowed: float | None, at_bound: Raw, adapting: bool
) -> tuple[Raw, Steering]:
    """Return the direction to descend, and the steering for the next step.

    `allowed` is the share that may fail, or None if there is no loss to lower. `at_bound` is 1 or -1 for a raw number
    at its upper or lower bound. The steering's factor changes only while it is `adapting`.
    """
    chips, constraints = batch.chips, Constraints.of(batch.chips)
    widths, steering = _widths(constraints, steering)
    of_penalty = batch.pull_back(_penalty_weights(constraints, widths))
    failing = ~chips.passed()
    if allowed is None:
        return _normalised(of_penalty), steering
    aim = aim_for(allowed)
    two_chips = 2 / (aim * len(failing))  # which a small batch must be able to count
    excess, strongest = failing.mean() / aim, min(max(_STRONGEST, two_chips), 1 / aim)
    if excess > max(_FAR, two_chips) and failing.sum() > 2:
        return {name: steering.factor * part for name, part in _normalised(of_penalty).items()}, steering
    if adapting and excess <= strongest:
        factor = np.clip(steering.factor * np.exp(_ADAPTATION * (excess - 1)), *_FACTORS)
        steering = replace(steering, factor=float(factor))
    return _blended(loss_direction(batch), of_penalty, steering.factor * min(excess, strongest), at_bound), steering
