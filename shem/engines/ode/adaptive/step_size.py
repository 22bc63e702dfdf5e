"""Step control, for a chunk of chips on the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from shem.engines.ode.adaptive.step import Attempt, Estimate
from shem.engines.ode.equations.controls import Controls, is_double, time_resolution
from shem.engines.solver import Method

_SAFETY, _SHRINK, _GROW = 0.9, 0.1, 10.0
_FIRST_STEP = {False: 1e-4, True: 1e-8}  # an implicit method would pass over the start of an oscillation unawares
_FLOOR = 1e-3  # of atol
_FEW_STATES, _NETWORK_MARGIN = 16, 10
_WATCH_MARGIN = 10  # a watch estimates the error of a rule that is much coarser than its own


class Pace(NamedTuple):
    proposal: Array  # for the next step's length
    lowest: Array  # of each state so far
    highest: Array
    attempts: Array
    forced: Array  # how many steps in a row were taken only because they could not be shorter
    rejected: Array  # whether the last attempt was

    @classmethod
    def first(cls, method: Method, y: Array) -> "Pace":
        none = jnp.zeros(y.shape[-1], jnp.int32)
        return cls(jnp.full(y.shape[-1], _FIRST_STEP[method.implicit], y.dtype), y, y, none, none, none > 0)


class Tolerance:
    """How large an error a step may make in each state, which is in units of its typical size.

    A state is judged by how far it has moved so far, where that is less than its value. So a small signal on a large
    bias keeps its digits, and so does an oscillation that grows from a tiny seed. States that have yet to move get a
    floor from those that have.
    """

    def __init__(self, controls: Controls, pace: Pace, start: Array, end: Array, t_norm: Array, length: Array) -> None:
        self._rtol = controls.rtol
        end = jnp.where(jnp.isfinite(end), end, start)
        moved = jnp.maximum(pace.highest, end) - jnp.minimum(pace.lowest, end)
        size = jnp.maximum(abs(start), abs(end))
        floor = _FLOOR * jnp.clip(moved.max(0), 1e-12, 1)
        self._absolute = controls.atol * (moved + floor) + 16 * jnp.finfo(end.dtype).eps * size
        # No step is more exact than its own time, which matters where a state leaves 0 at a source's corner.
        jitter = abs(end - start) * time_resolution(t_norm) / jnp.maximum(16 * length, 32 * time_resolution(t_norm))
        self._of_state = self._absolute + controls.rtol * jnp.minimum(size, moved) + jitter

    def of_state(self, estimate: Estimate) -> Array:
        """The error, as a share of what is allowed."""
        ratios = abs(estimate.error) / self._of_state
        worst = jnp.where(jnp.isfinite(ratios) & jnp.isfinite(estimate.end), ratios, jnp.inf).max(0)
        return jnp.maximum(worst, estimate.roughness / (_WATCH_MARGIN * self._rtol))

    def of_tangent(self, start: Array, estimate: Estimate) -> Array:
        """The same for a derivative in a normalised parameter.

        One that is not finite is beyond a shorter step's help.
        """
        size, is_network = jnp.maximum(abs(start), abs(estimate.end)), len(start) > _FEW_STATES
        if is_network:
            # Each kink of each cell makes its tangent's slope jump, and to resolve them all would take thousands of
            # steps. A gradient sums over the cells, so their mean error counts, against the largest tangent.
            size = _NETWORK_MARGIN * jnp.where(jnp.isfinite(size), size, 0).max(0)
        ratios = abs(estimate.error) / (self._absolute + self._rtol * size)
        ratios = jnp.where(jnp.isfinite(ratios), ratios, 0)
        return ratios.mean(0) if is_network else ratios.max(0)


def judge(
    method: Method, pace: Pace, t_norm: Array, attempt: Attempt, state_ratio: Array, tangent_ratio: Array | None
) -> tuple[Array, Pace]:
    """Whether each attempt stands, and the pace after it."""
    ratio = state_ratio
    if tangent_ratio is not None:
        # A tangent jumps where the drift has a kink, so past some point a shorter step no longer lessens its error.
        helps = attempt.length > (1e-12 if is_double() else 1e-5) * t_norm
        ratio = jnp.maximum(ratio, jnp.where(helps, tangent_ratio, 0))
    shortest = 2 * time_resolution(t_norm)
    forced = (ratio > 1) & (attempt.length <= 1.1 * shortest)
    accepted = (ratio <= 1) | forced
    fitting = jnp.exp(jnp.log(ratio) / -method.error_order)  # XLA's pow takes one lane at a time
    factor = jnp.clip(_SAFETY * fitting, _SHRINK, jnp.where(pace.rejected, 1, _GROW))
    proposal = attempt.length * factor
    proposal = jnp.where(accepted & attempt.shortened & (factor >= 1), jnp.maximum(proposal, pace.proposal), proposal)
    return accepted, pace._replace(
        proposal=jnp.maximum(proposal, shortest),
        forced=jnp.where(accepted, jnp.where(forced, pace.forced + 1, 0), pace.forced),
        rejected=~accepted,
    )
