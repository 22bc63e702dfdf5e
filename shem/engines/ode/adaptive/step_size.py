"""Step-size control, for a chunk of chips on the last axis.

This is the elementary controller of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section
II.4. A step is accepted if its error norm is at most 1. The next length is the last, times a safety factor, times the
norm to the power -1 / order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from shem.engines.ode.adaptive.step import Attempt, Estimate
from shem.engines.ode.equations.controls import Controls, is_double, time_resolution
from shem.engines.solver import Method

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.1, 10.0
# A step that leaps to whole periods of a sine in the drift may get a small error estimate by chance.
_MAX_FACTOR_AGAINST_ALIASING = 2.0
# An implicit method would pass over the start of an oscillation unawares, so its first step is shorter.
_FIRST_EXPLICIT_STEP, _FIRST_IMPLICIT_STEP = 1e-4, 1e-8
_FLOOR = 1e-3  # of atol
_FEW_STATES, _NETWORK_MARGIN = 16, 10
_MEASURE_MARGIN = 10  # an online measure estimates the error of a rule that is much coarser than its own


class ControllerState(NamedTuple):
    """What the controller carries from step to step."""

    proposal: Array  # for the next step's length
    lowest: Array  # of each state so far
    highest: Array
    attempts: Array
    forced: Array  # how many steps in a row were taken only because they could not be shorter
    rejected: Array  # whether the last attempt was

    @classmethod
    def first(cls, method: Method, y: Array) -> "ControllerState":
        none = jnp.zeros(y.shape[-1], jnp.int32)
        length = _FIRST_IMPLICIT_STEP if method.implicit else _FIRST_EXPLICIT_STEP
        return cls(jnp.full(y.shape[-1], length, y.dtype), y, y, none, none, none > 0)


class ErrorNorm:
    """The norm of a step's local error, in which 1 is the tolerance. States are in units of their typical size.

    A state is judged by how far it has moved so far, where that is less than its value. So a small signal on a large
    bias keeps its digits, and so does an oscillation that grows from a tiny seed. States that have yet to move get a
    floor from those that have, and from the `rounding` error of their rates, as where a large bias drives them.
    """

    def __init__(
        self,
        controls: Controls,
        controller: ControllerState,
        start: Array,
        end: Array,
        t_norm: Array,
        length: Array,
        rounding: Array | float = 0.0,
    ) -> None:
        self._rtol = controls.rtol
        end = jnp.where(jnp.isfinite(end), end, start)
        moved = jnp.maximum(controller.highest, end) - jnp.minimum(controller.lowest, end)
        size = jnp.maximum(abs(start), abs(end))
        floor = _FLOOR * jnp.clip(moved.max(0), 1e-12, 1)
        self._absolute = controls.atol * (moved + floor) + 16 * jnp.finfo(end.dtype).eps * size
        self._absolute += jnp.minimum(rounding * length, _FLOOR * controls.atol)
        # No step is more exact than its own time, which matters where a state leaves 0 at a source's breakpoint.
        jitter = abs(end - start) * time_resolution(t_norm) / jnp.maximum(16 * length, 32 * time_resolution(t_norm))
        self._of_state = self._absolute + controls.rtol * jnp.minimum(size, moved) + jitter

    def of_state(self, estimate: Estimate) -> Array:
        """Return the norm of the error in the states and the online measures."""
        ratios = abs(estimate.error) / self._of_state
        worst = jnp.where(jnp.isfinite(ratios) & jnp.isfinite(estimate.end), ratios, jnp.inf).max(0)
        return jnp.maximum(worst, estimate.measure_error / (_MEASURE_MARGIN * self._rtol))

    def of_tangent(self, start: Array, estimate: Estimate) -> Array:
        """Return the norm of the error in a tangent, which is a derivative in a normalised parameter.

        An error that is not finite counts as 0, since a shorter step would not mend it.
        """
        size, is_network = jnp.maximum(abs(start), abs(estimate.end)), len(start) > _FEW_STATES
        if is_network:
            # Each kink of each cell makes its tangent's rate jump, and to resolve them all would take thousands of
            # steps. A gradient sums over the cells, so their mean error counts, against the largest tangent.
            size = _NETWORK_MARGIN * jnp.where(jnp.isfinite(size), size, 0).max(0)
        ratios = abs(estimate.error) / (self._absolute + self._rtol * size)
        ratios = jnp.where(jnp.isfinite(ratios), ratios, 0)
        return ratios.mean(0) if is_network else ratios.max(0)


def adapt_step_size(
    method: Method,
    controller: ControllerState,
    t_norm: Array,
    attempt: Attempt,
    state_norm: Array,
    tangent_norm: Array | None,
    growth_norm: Array | None,
    may_alias: bool,
) -> tuple[Array, ControllerState]:
    """Return whether each attempt is accepted, and the controller's state after it.

    Unlike the norms of the errors, the `growth_norm` is proportional to the step's length.
    """
    norm = state_norm if growth_norm is None else jnp.maximum(state_norm, growth_norm**method.error_order)
    if tangent_norm is not None:
        # A tangent jumps where the drift has a kink, so past some point a shorter step no longer lessens its error.
        helps = attempt.length > (1e-12 if is_double() else 1e-5) * t_norm
        norm = jnp.maximum(norm, jnp.where(helps, tangent_norm, 0))
    shortest = 2 * time_resolution(t_norm)
    forced = (norm > 1) & (attempt.length <= 1.1 * shortest)
    accepted = (norm <= 1) | forced
    optimal = jnp.exp(jnp.log(norm) / -method.error_order)  # XLA's pow takes one lane at a time
    most = _MAX_FACTOR_AGAINST_ALIASING if may_alias else _MAX_FACTOR
    factor = jnp.clip(_SAFETY * optimal, _MIN_FACTOR, jnp.where(controller.rejected, 1, most))
    proposal = attempt.length * factor
    proposal = jnp.where(
        accepted & attempt.shortened & (factor >= 1), jnp.maximum(proposal, controller.proposal), proposal
    )
    return accepted, controller._replace(
        proposal=jnp.maximum(proposal, shortest),
        forced=jnp.where(accepted, jnp.where(forced, controller.forced + 1, 0), controller.forced),
        rejected=~accepted,
    )
