"""Balances and operating points: a damped Newton's method, differentiable at its solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.linalg.dense import factor

_MOST_ROUNDS = 400
_WANDER = 0.25  # of a state's size, for each round in which its equation has no slope


class Root(NamedTuple):
    state: Array
    found: Array
    flat: Array  # whether an equation has no slope there, and so does not decide its state
    culprit: Array  # the number of the state that was furthest from a solution


def _linearised(residual: Callable[[Array], Array], y: Array) -> tuple[Array, Callable[[Array], Array], Array, Array]:
    """The residual, a solver for its Jacobian, the equations that have no slope, and the states that none depends on.

    Such equations get a slope that moves their own state along the residual, as a node is charged until a transistor
    opens. One that is met stays as it is, like a state that holds its value.
    """
    jacobian, value = jax.jacfwd(lambda y: (residual(y),) * 2, has_aux=True)(y)
    jacobian = lax.stop_gradient(jacobian)
    flat = (jacobian == 0).all(1)
    slope = lax.stop_gradient(jnp.where(value == 0, 1, abs(value) / (_WANDER * (abs(y) + 1))))
    return value, factor(jacobian - jnp.diag(jnp.where(flat, slope, 0))), flat, (jacobian == 0).all(0) & ~flat


def solve(equations: Callable[[Any, Array], Array], given: Any, guess: Array, unknown: np.ndarray, wanted: Any) -> Root:
    """Move the `unknown` elements of `guess` until those of `equations(given, state)` are 0.

    States are in units of their typical size. A step is taken if the next correction, from the same Jacobian, is
    smaller (Deuflhard's test), which does not depend on the units of the equations.
    """
    rows = np.flatnonzero(unknown)
    tolerance = 1e-9 if guess.dtype == jnp.float64 else 1e-4

    def whole(guess: Array, part: Array) -> Array:
        return part if unknown.all() else jnp.where(unknown, part[np.maximum(np.cumsum(unknown) - 1, 0)], guess)

    def residual_of(given: Any, guess: Array) -> Callable[[Array], Array]:
        return lambda part: equations(given, whole(guess, part))[rows]

    residual = residual_of(*lax.stop_gradient((given, guess)))

    def improve(search: tuple) -> tuple:
        y, damping, _, rounds = search
        value, solve_for, flat, _ = _linearised(residual, y)
        correction = solve_for(value)
        distances = abs(correction) / (abs(y) + 1)
        trial = y - damping * correction
        left = abs(solve_for(residual(trial))) / (abs(y) + 1)
        better = left.max() <= distances.max() * jnp.where(flat.any(), 1.001, 1 - damping / 4)
        damping = jnp.where(better, jnp.minimum(4 * damping, 1), damping / 4)
        return jnp.where(better, trial, y), damping, distances, rounds + 1

    def unfinished(search: tuple) -> Array:
        _, _, distances, rounds = search
        return wanted & (distances.max() > tolerance) & (rounds < _MOST_ROUNDS)

    start = lax.stop_gradient(guess[rows])
    y, _, distances, _ = lax.while_loop(unfinished, improve, (start, jnp.ones(()), jnp.ones_like(start), jnp.int32(0)))
    # One more step, now differentiable, has the derivative that the implicit function theorem gives.
    y = y + (guess[rows] - start)
    value, solve_for, flat, _ = _linearised(residual_of(given, guess), y)
    state = whole(guess, y - solve_for(value))
    found = jnp.isfinite(state).all() & ((distances.max() <= tolerance) | jnp.logical_not(wanted))
    culprit = jnp.argmax(jnp.where(jnp.isnan(distances), jnp.inf, distances) + flat * (found | (value != 0)))
    floating = _linearised(residual, start)[3]
    culprit = jnp.where(floating.any(), jnp.argmax(floating), culprit)
    return Root(state, found, flat.any(), jnp.asarray(rows, jnp.int32)[culprit])
