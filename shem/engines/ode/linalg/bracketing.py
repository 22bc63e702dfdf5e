"""Find where, within a step, the first of several levels leaves its bounds. Places are shares of the step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

_SECANTS = 12  # after so many, the search halves its bracket, which always ends
_MOST_ROUNDS = _SECANTS + 64


class Bounds(NamedTuple):
    """`outside(levels)` decides. `low` and `high` only guide the search, which may overshoot them by the `slack`."""

    low: Array
    high: Array
    outside: Callable[[Array], Bool[Array, " levels"]]
    slack: Any = 0.0


class Bracket(NamedTuple):
    """All levels are inside at the place `before`, and some are outside at the place `after`."""

    before: Array
    after: Array
    levels_before: Array
    levels_after: Array


def _estimates(bounds: Bounds, bracket: Bracket, bias: Any = 1.0) -> Array:
    """For each level that leaves, the share of the bracket at which a straight line does. `bias` weighs the end."""
    crossed = jnp.where(bracket.levels_after >= bounds.high, bounds.high, bounds.low)
    inside, beyond = abs(bracket.levels_before - crossed), bias * abs(bracket.levels_after - crossed)
    shares = inside / (inside + beyond)
    return jnp.where(bounds.outside(bracket.levels_after), jnp.where(jnp.isnan(shares), 0.5, shares), jnp.inf)


def first_exit(
    levels_at: Callable[[Array], Array], bounds: Bounds, bracket: Bracket, tolerance: Any, wanted: Array
) -> tuple[Array, Bool[Array, " levels"]]:
    """A place at most `tolerance` past the first exit, and a mark on the level that left. It is not differentiable.

    This is the Illinois method: a secant search that halves the weight of an end that has stayed twice in a row.
    """

    def unfinished(search: tuple) -> Array:
        bracket, _, _, rounds = search
        overshoot = jnp.maximum(bounds.low - bracket.levels_after, bracket.levels_after - bounds.high)
        far = (bounds.outside(bracket.levels_after) & ~(overshoot < bounds.slack)).any()
        return wanted & far & (bracket.after - bracket.before > tolerance) & (rounds < _MOST_ROUNDS)

    def narrow(search: tuple) -> tuple:
        bracket, bias, left_last, rounds = search
        share = jnp.where(rounds < _SECANTS, _estimates(bounds, bracket, bias).min(), 0.5)
        place = bracket.before + share * (bracket.after - bracket.before)
        place = jnp.clip(place, bracket.before + tolerance / 2, bracket.after - tolerance / 2)
        levels = levels_at(place)
        left = bounds.outside(levels).any()
        narrowed = Bracket(
            jnp.where(left, bracket.before, place),
            jnp.where(left, place, bracket.after),
            jnp.where(left, bracket.levels_before, levels),
            jnp.where(left, levels, bracket.levels_after),
        )
        bias = jnp.where((left == left_last) & (rounds > 0), jnp.where(left, 2 * bias, bias / 2), 1.0)
        return narrowed, bias, left, rounds + 1

    bracket = lax.while_loop(unfinished, narrow, (bracket, jnp.ones(()), jnp.array(True), jnp.int32(0)))[0]
    estimates = _estimates(bounds, bracket)
    return bracket.after, jnp.arange(len(estimates)) == jnp.argmin(estimates)


@jax.custom_jvp
def _only_derivative(value: Array) -> Array:
    """0, with the derivative of `value`. A program without a gradient never computes the value."""
    return jnp.zeros_like(value)


_only_derivative.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


def with_derivative(levels_at: Callable[[Array], Array], place: Array, marked: Array) -> Array:
    """`place`, moving with the parameters so that the `marked` level keeps its value there.

    By the implicit function theorem, its derivative is that of the level at a fixed place, over minus the level's
    slope.
    """
    level, slope = jax.jvp(lambda at: jnp.where(marked, levels_at(at), 0).sum(), (place,), (jnp.ones_like(place),))
    slope = lax.stop_gradient(slope)
    usable = jnp.isfinite(level) & jnp.isfinite(1 / slope) & jnp.isfinite(slope)
    return place - _only_derivative(jnp.where(usable, level, 0) / jnp.where(usable, slope, 1))
