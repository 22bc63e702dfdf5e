"""Diffrax's PID controller, under the tolerances that `solver.rtol` and `solver.atol` stand for.

By itself it judges each state by its value, so a small signal on a large bias would lose its digits. It also takes its
limit on the steps as a constant, and forgets the step's length from one segment to the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from shem.engines.ode.adaptive.step import Estimate
from shem.engines.ode.adaptive.step_size import ControllerState, ErrorNorm
from shem.engines.ode.equations.controls import Controls, time_resolution

_MOST_FORCED = 32  # steps in a row that miss the tolerance, but cannot be shorter


class State(NamedTuple):
    """What Diffrax integrates: the states in units of their sizes, and their tangent if its error is controlled too."""

    y: Array
    tangent: Array | None


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """The controller for one segment, of this `length` from `start` in normalised time. Diffrax's time is theta.

    It begins from the `memory` that the last segment left, and gives up after `most_attempts` in the whole run.
    """

    controls: Controls
    memory: ControllerState
    start: Array
    length: Array
    most_attempts: Array

    rtol, atol = 0.0, 1.0  # on the norm of the error, in which 1 is the tolerance

    @property
    def norm(self) -> Callable[[Array], Array]:
        return jnp.abs

    def _in_theta(self, duration: Array) -> Array:
        return duration / jnp.maximum(self.length, duration)

    def _pid(self, theta: Array) -> diffrax.PIDController:
        shortest = self._in_theta(2 * time_resolution(self.start + theta * self.length))
        longest = jnp.maximum(self._in_theta(self.controls.longest), shortest)
        return diffrax.PIDController(self.rtol, self.atol, self.norm, dtmin=shortest, dtmax=longest)

    def wrap(self, direction: Array) -> "Controller":
        return self

    def init(self, terms: PyTree, t0: Array, t1: Array, y0: State, dt0: None, *others: PyTree) -> tuple[Array, tuple]:
        first, inner = self._pid(t0).init(terms, t0, t1, y0, self._in_theta(self.memory.proposal), *others)
        return first, (inner, self.memory)

    def _error_norm(self, memory: ControllerState, t0: Array, t1: Array, y0: State, y1: State, error: State) -> Array:
        t_norm, length, none = self.start + t0 * self.length, (t1 - t0) * self.length, jnp.zeros(())
        norm = ErrorNorm(self.controls, memory, y0.y, y1.y, t_norm, length)
        of_state = norm.of_state(Estimate(y1.y, error.y, none))
        if y0.tangent is None or y1.tangent is None or error.tangent is None:
            return of_state
        return jnp.maximum(of_state, norm.of_tangent(y0.tangent, Estimate(y1.tangent, error.tangent, none)))

    def adapt_step_size(
        self, t0: Array, t1: Array, y0: State, y1: State, args: PyTree, error: State, order: float, state: tuple
    ) -> tuple:
        inner, memory = state
        y0, y1, error = lax.stop_gradient((y0, y1, error))
        norm, zero = self._error_norm(memory, t0, t1, y0, y1, error), jnp.zeros(())
        accepted, start, end, _, inner, _ = self._pid(t1).adapt_step_size(t0, t1, zero, zero, args, norm, order, inner)
        proposal, reached = (end - start) * self.length, jnp.where(accepted, y1.y, y0.y)
        memory = memory._replace(
            # A step that the segment's end has cut short says little about the next.
            proposal=jnp.where(accepted & (t1 >= 1), jnp.maximum(proposal, memory.proposal), proposal),
            lowest=jnp.minimum(memory.lowest, reached),
            highest=jnp.maximum(memory.highest, reached),
            attempts=memory.attempts + 1,
            forced=jnp.where(accepted, jnp.where(norm > 1, memory.forced + 1, 0), memory.forced),
        )
        results = diffrax.RESULTS
        result = results.where(memory.attempts > self.most_attempts, results.max_steps_reached, results.successful)
        stuck = (memory.forced > _MOST_FORCED) | (accepted & ~jnp.isfinite(norm))
        return accepted, start, end, False, (inner, memory), results.where(stuck, results.dt_min_reached, result)
