"""Balances and operating points: a damped Newton's method, differentiable at its solution.

Where that finds no operating point, a *pseudo-transient* takes over: steps of the implicit Euler method from the guess,
each solved by the same iteration. The first is so short that it only solves the balances. They then grow without bound,
until they are Newton's method again. So it goes where the circuit itself would, and adds no second solver to compile.
"""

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
_MOST_PSEUDO_ROUNDS, _MOST_ROUNDS_A_STEP = 1000, 30
_STEP_TOLERANCE = 1e-3
_LEAST_SHIFT, _FROZEN = 1e-12, 1e20  # one over the longest step and over the first, in spans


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
    sizes: Array  # of each equation's derivatives together
    is_met: Array  # whether every residual is within the rounding error of its terms


class _Iterate(NamedTuple):
    y: Array
    damping: Array
    distances: Array  # the relative size of the last correction, in each unknown
    rounds: Array


def _linearise(residual: Callable[[Array], Array], y: Array, seldom: bool) -> _Linearisation:
    """Evaluate the residual, and factor its Jacobian.

    A flat equation gets a diagonal entry that moves its own state along the residual, as a node is charged until a
    transistor opens. One that is met stays as it is, like a state that holds its value.
    """
    jacobian, value = jax.jacfwd(lambda y: (residual(y),) * 2, has_aux=True)(y)
    jacobian = lax.stop_gradient(jacobian)
    flat = (jacobian == 0).all(1)
    diagonal = lax.stop_gradient(jnp.where(value == 0, 1, abs(value) / (_WANDER * (abs(y) + 1))))
    solve_linear = factor(jacobian - jnp.diag(jnp.where(flat, diagonal, 0)), seldom)
    is_met = (abs(value) <= 16 * jnp.finfo(y.dtype).eps * (abs(jacobian) * abs(y)).sum(1)).all()
    return _Linearisation(value, solve_linear, flat, (jacobian == 0).all(0) & ~flat, abs(jacobian).sum(1), is_met)


def _improve(residual: Callable[[Array], Array], iterate: _Iterate, seldom: bool) -> tuple[_Iterate, _Linearisation]:
    """Try one damped step.

    It is taken if the next correction, from the same Jacobian, is smaller (Deuflhard's test), which does not depend on
    the units of the equations.
    """
    y, damping, _, rounds = iterate
    linear = _linearise(residual, y, seldom)
    correction = linear.solve(linear.residual)
    distances = abs(correction) / (abs(y) + 1)
    trial = y - damping * correction
    remaining = abs(linear.solve(residual(trial))) / (abs(y) + 1)
    better = remaining.max() <= distances.max() * jnp.where(linear.flat.any(), 1.001, 1 - damping / 4)
    damping = jnp.where(better, jnp.minimum(4 * damping, 1), damping / 4)
    return _Iterate(jnp.where(better, trial, y), damping, distances, rounds + 1), linear


class _Continuation(NamedTuple):
    """Newton's method on the equations less `shift` · mass · (y - `anchor`), which are those of one implicit step."""

    iterate: _Iterate  # its rounds are those of this step
    anchor: Array
    shift: Array
    fastest: Array  # the rate of the fastest state at the guess
    from_guess: Array  # whether the anchor is still the guess
    rounds: Array
    found: Array
    is_singular: Array


def _continue(residual: Callable[[Array], Array], first: _Iterate, mass: Array, tolerance: float) -> _Continuation:
    """Search by Newton's method, and then by a pseudo-transient."""

    def advance(old: _Continuation) -> _Continuation:
        new, linear = _improve(lambda y: residual(y) - old.shift * mass * (y - old.anchor), old.iterate, True)
        distance, is_plain, from_guess = new.distances.max(), old.shift == 0, old.from_guess
        solved = distance <= jnp.where(is_plain, tolerance, _STEP_TOLERANCE)
        # From a mere guess, an exponential may need any damping, and many rounds. A later step is shortened instead.
        stuck = ~jnp.isfinite(distance) | (new.damping < jnp.where(from_guess, 1e-30, 1e-2))
        stuck = ~solved & (stuck | (new.rounds >= jnp.where(from_guess, _MOST_ROUNDS, _MOST_ROUNDS_A_STEP)))
        # An integrator at rest leaves the Jacobian singular, although the equations are met.
        rests = stuck & linear.is_met & (is_plain | (new.rounds == 1))
        fastest = jnp.where(old.rounds, old.fastest, jnp.clip(jnp.nan_to_num((mass * linear.sizes).max()), 1, 1e18))
        longer = jnp.minimum(old.shift / jnp.where(new.rounds <= 3, 4, 1.5), 10 * fastest)
        shorter = jnp.where(from_guess, _FROZEN, 8 * jnp.maximum(old.shift, _LEAST_SHIFT))
        shift = jnp.where(solved, jnp.where(longer < _LEAST_SHIFT, 0, longer), jnp.where(stuck, shorter, old.shift))
        anchor, ends = jnp.where(solved | rests, new.y, old.anchor), solved | stuck
        afresh = _Iterate(anchor, jnp.ones(()), new.distances, jnp.int32(0))
        iterate = jax.tree.map(lambda a, b: jnp.where(ends, a, b), afresh, new)
        found, is_singular = (solved & is_plain) | rests, rests & ~jnp.isfinite(distance)
        return _Continuation(iterate, anchor, shift, fastest, from_guess & ~solved, old.rounds + 1, found, is_singular)

    no = jnp.array(False)
    return lax.while_loop(
        lambda search: ~search.found & (search.rounds < _MOST_ROUNDS + _MOST_PSEUDO_ROUNDS),
        advance,
        _Continuation(first, first.y, jnp.zeros(()), jnp.zeros(()), ~no, jnp.int32(0), no, no),
    )


def solve(
    equations: Callable[[PyTree, Array], Array],
    given: PyTree,
    guess: Array,
    unknown: np.ndarray,
    wanted: Array | bool,
    mass: np.ndarray | None = None,
) -> Root:
    """Solve `equations(given, state)` = 0 for the elements of the state that the mask `unknown` picks.

    The search starts from `guess`, and iterates only if it is `wanted`. The solution is differentiable in `given`.
    States are in units of their typical size. With a `mass`, which is 1 for each equation that is its unknown's rate
    and 0 for a balance, the search is always wanted, and falls back on a pseudo-transient.
    """
    rows = np.flatnonzero(unknown)
    tolerance = 1e-9 if guess.dtype == jnp.float64 else 1e-4

    def whole(guess: Array, part: Array) -> Array:
        return part if unknown.all() else jnp.where(unknown, part[np.maximum(np.cumsum(unknown) - 1, 0)], guess)

    def residual_of(given: PyTree, guess: Array) -> Callable[[Array], Array]:
        return lambda part: equations(given, whole(guess, part))[rows]

    residual = residual_of(*lax.stop_gradient((given, guess)))

    def unfinished(iterate: _Iterate) -> Array:
        return wanted & (iterate.distances.max() > tolerance) & (iterate.rounds < _MOST_ROUNDS)

    start = lax.stop_gradient(guess[rows])
    first = _Iterate(start, jnp.ones(()), jnp.ones_like(start), jnp.int32(0))
    last = residual_of(given, guess)
    if mass is None:
        y, _, distances, _ = lax.while_loop(unfinished, lambda iterate: _improve(residual, iterate, False)[0], first)
        found = (distances.max() <= tolerance) | jnp.logical_not(wanted)
    else:
        search = _continue(residual, first, jnp.asarray(mass, guess.dtype), tolerance)
        (y, _, distances, _), found = search.iterate, search.found
        # A slight leak towards where it rests holds a floating state there.
        leak, exact, rest = search.is_singular * tolerance * jnp.asarray(mass, guess.dtype), last, y

        def last(y: Array) -> Array:
            value = exact(y)
            return value - search.is_singular * lax.stop_gradient(value) - leak * (y - rest - (guess[rows] - start))

    # One more step, now differentiable, has the derivative that the implicit function theorem gives.
    y = y + (guess[rows] - start)
    value, solve_linear, flat, floating, *_ = _linearise(last, y, mass is not None)
    state = whole(guess, y - solve_linear(value))
    found &= jnp.isfinite(state).all()
    worst = jnp.argmax(jnp.where(jnp.isnan(distances), jnp.inf, distances) + flat * (found | (value != 0)))
    worst = jnp.where(floating.any(), jnp.argmax(floating), worst)
    return Root(state, found, flat.any(), jnp.asarray(rows, jnp.int32)[worst])
