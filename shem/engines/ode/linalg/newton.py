"""Balances and operating points: a damped Newton's method, differentiable at its solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from shem.engines.ode.linalg.dense import Solve, factor

_MOST_ROUNDS = 400
_WANDER = 0.25  # of a state's size, for each round in which its equation is flat


class Root(NamedTuple):
    """The outcome of Newton's method."""

    state: Array
    found: Array
    flat: Array  # whether an equation depends on no unknown there, and so does not decide its state
    worst: Array  # the index of the state that was furthest from a solution


class _Linearisation(NamedTuple):
    residual: Array
    solve: Solve  # with the Jacobian
    flat: Array  # the equations that depend on no unknown
    floating: Array  # the other unknowns on which no equation depends


class _Iterate(NamedTuple):
    y: Array
    damping: Array
    distances: Array  # the relative size of the last correction, in each unknown
    rounds: Array


def _linearise(residual: Callable[[Array], Array], y: Array) -> _Linearisation:
    """Evaluate the residual, and factor its Jacobian.

    A flat equation gets a diagonal entry that moves its own state along the residual, as a node is charged until a
    transistor opens. One that is met stays as it is, like a state that holds its value.
    """
    jacobian, value = jax.jacfwd(lambda y: (residual(y),) * 2, has_aux=True)(y)
    jacobian = lax.stop_gradient(jacobian)
    flat = (jacobian == 0).all(1)
    diagonal = lax.stop_gradient(jnp.where(value == 0, 1, abs(value) / (_WANDER * (abs(y) + 1))))
    solve_linear = factor(jacobian - jnp.diag(jnp.where(flat, diagonal, 0)))
    return _Linearisation(value, solve_linear, flat, (jacobian == 0).all(0) & ~flat)


def solve(
    equations: Callable[[PyTree, Array], Array], given: PyTree, guess: Array, unknown: np.ndarray, wanted: Array | bool
) -> Root:
    """Solve `equations(given, state)` = 0 for the elements of the state that the mask `unknown` picks.

    The search starts from `guess`, and iterates only if it is `wanted`. The solution is differentiable in `given`.
    States are in units of their typical size. A step is taken if the next correction, from the same Jacobian, is
    smaller (Deuflhard's test), which does not depend on the units of the equations.
    """
    rows = np.flatnonzero(unknown)
    tolerance = 1e-9 if guess.dtype == jnp.float64 else 1e-4

    def whole(guess: Array, part: Array) -> Array:
        return part if unknown.all() else jnp.where(unknown, part[np.maximum(np.cumsum(unknown) - 1, 0)], guess)

    def residual_of(given: PyTree, guess: Array) -> Callable[[Array], Array]:
        return lambda part: equations(given, whole(guess, part))[rows]

    residual = residual_of(*lax.stop_gradient((given, guess)))

    def improve(iterate: _Iterate) -> _Iterate:
        y, damping, _, rounds = iterate
        value, solve_linear, flat, _ = _linearise(residual, y)
        correction = solve_linear(value)
        distances = abs(correction) / (abs(y) + 1)
        trial = y - damping * correction
        remaining = abs(solve_linear(residual(trial))) / (abs(y) + 1)
        better = remaining.max() <= distances.max() * jnp.where(flat.any(), 1.001, 1 - damping / 4)
        damping = jnp.where(better, jnp.minimum(4 * damping, 1), damping / 4)
        return _Iterate(jnp.where(better, trial, y), damping, distances, rounds + 1)

    def unfinished(iterate: _Iterate) -> Array:
        return wanted & (iterate.distances.max() > tolerance) & (iterate.rounds < _MOST_ROUNDS)

    start = lax.stop_gradient(guess[rows])
    first = _Iterate(start, jnp.ones(()), jnp.ones_like(start), jnp.int32(0))
    y, _, distances, _ = lax.while_loop(unfinished, improve, first)
    # One more step, now differentiable, has the derivative that the implicit function theorem gives.
    y = y + (guess[rows] - start)
    value, solve_linear, flat, _ = _linearise(residual_of(given, guess), y)
    state = whole(guess, y - solve_linear(value))
    found = jnp.isfinite(state).all() & ((distances.max() <= tolerance) | jnp.logical_not(wanted))
    worst = jnp.argmax(jnp.where(jnp.isnan(distances), jnp.inf, distances) + flat * (found | (value != 0)))
    floating = _linearise(residual, start).floating
    worst = jnp.where(floating.any(), jnp.argmax(floating), worst)
    return Root(state, found, flat.any(), jnp.asarray(rows, jnp.int32)[worst])
