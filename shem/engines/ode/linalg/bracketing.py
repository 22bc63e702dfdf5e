"""Find where, within a step, the first of several levels leaves its bounds. `theta` is the fraction of the step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

_SECANTS = 12  # after so many, the search halves its bracket, which always ends
_MOST_ROUNDS = _SECANTS + 64


class Bounds(NamedTuple):
    """The range of each level.

    `outside(levels)` decides. `low` and `high` only aim the search, which may overshoot them by the `slack`.
    """

    low: Array
    high: Array
    outside: Callable[[Array], Bool[Array, " levels"]]
    slack: ArrayLike = 0.0


class Bracket(NamedTuple):
    """Two values of theta: all levels are inside at `before`, and some are outside at `after`."""

    before: Array
    after: Array
    levels_before: Array
    levels_after: Array


class _Search(NamedTuple):
    bracket: Bracket
    bias: Array  # the weight of the levels at `after`
    was_outside: Array  # at the last trial
    rounds: Array


def _estimates(bounds: Bounds, bracket: Bracket, bias: ArrayLike = 1.0) -> Array:
    """Return, for each level that leaves, the fraction of the bracket at which its secant does."""
    crossed = jnp.where(bracket.levels_after >= bounds.high, bounds.high, bounds.low)
    inside, beyond = abs(bracket.levels_before - crossed), bias * abs(bracket.levels_after - crossed)
    shares = inside / (inside + beyond)
    return jnp.where(bounds.outside(bracket.levels_after), jnp.where(jnp.isnan(shares), 0.5, shares), jnp.inf)


def first_exit(
    levels_at: Callable[[Array], Array], bounds: Bounds, bracket: Bracket, tolerance: ArrayLike, wanted: Array
) -> tuple[Array, Bool[Array, " levels"]]:
    """Return a theta at most `tolerance` past the first exit, and a mask of the level that left.

    This is the Illinois method: a secant search that halves the weight of an end that has stayed twice in a row.
    It runs only if it is `wanted`. Its result has no derivative: `with_derivative` adds that.
    """

    def unfinished(search: _Search) -> Array:
        bracket = search.bracket
        overshoot = jnp.maximum(bounds.low - bracket.levels_after, bracket.levels_after - bounds.high)
        far = (bounds.outside(bracket.levels_after) & ~(overshoot < bounds.slack)).any()
        return wanted & far & (bracket.after - bracket.before > tolerance) & (search.rounds < _MOST_ROUNDS)

    def narrow(search: _Search) -> _Search:
        bracket, bias, was_outside, rounds = search
        share = jnp.where(rounds < _SECANTS, _estimates(bounds, bracket, bias).min(), 0.5)
        theta = bracket.before + share * (bracket.after - bracket.before)
        theta = jnp.clip(theta, bracket.before + tolerance / 2, bracket.after - tolerance / 2)
        levels = levels_at(theta)
        outside = bounds.outside(levels).any()
        narrowed = Bracket(
            jnp.where(outside, bracket.before, theta),
            jnp.where(outside, theta, bracket.after),
            jnp.where(outside, bracket.levels_before, levels),
            jnp.where(outside, levels, bracket.levels_after),
        )
        bias = jnp.where((outside == was_outside) & (rounds > 0), jnp.where(outside, 2 * bias, bias / 2), 1.0)
        return _Search(narrowed, bias, outside, rounds + 1)

    bracket = lax.while_loop(unfinished, narrow, _Search(bracket, jnp.ones(()), jnp.array(True), jnp.int32(0))).bracket
    estimates = _estimates(bounds, bracket)
    return bracket.after, jnp.arange(len(estimates)) == jnp.argmin(estimates)


@jax.custom_jvp
def only_derivative(value: Array) -> Array:
    """Return 0, with the derivative of `value`. A program without a gradient never computes the value."""
    return jnp.zeros_like(value)


only_derivative.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


def with_derivative(levels_at: Callable[[Array], Array], theta: Array, chosen: Array) -> Array:
    """Return `theta`, with the derivative that keeps the `chosen` level at its value there.

    By the implicit function theorem, that is the level's derivative at a fixed theta, over minus its rate in theta.
    """
    level, rate = jax.jvp(lambda at: jnp.where(chosen, levels_at(at), 0).sum(), (theta,), (jnp.ones_like(theta),))
    rate = lax.stop_gradient(rate)
    usable = jnp.isfinite(level) & jnp.isfinite(1 / rate) & jnp.isfinite(rate)
    return theta - only_derivative(jnp.where(usable, level, 0) / jnp.where(usable, rate, 1))
