"""The adaptive loop, with each gradient method. Every chip of a chunk keeps its own time.

Step control on the state alone leaves its derivative unchecked, and where stability limits the step, that
derivative is garbage. So forward mode carries the tangents through the loop, and their errors count too. Reverse mode
gives exactly the gradient that forward mode would on the same steps, so it takes the steps that suit one *probe*: the
tangent in a random direction, which has a part of every trainable's.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from shem.engines.ode.adaptive import visits
from shem.engines.ode.adaptive.discontinuities import first_failure
from shem.engines.ode.adaptive.growth import growth_norm
from shem.engines.ode.adaptive.step import Attempt, Discrete, Estimate, Smooth, Stepping
from shem.engines.ode.adaptive.step_size import ControllerState, ErrorNorm, adapt_step_size
from shem.engines.ode.equations.controls import MOST_STOPS, Controls
from shem.engines.ode.equations.dynamics import ChipConstants
from shem.engines.ode.equations.online import OnlineState
from shem.engines.ode.equations.status import Cause, status_of
from shem.engines.solver import CHECKPOINTS
from shem.jaxpr.batching import vmap_last
from shem.jaxpr.control_flow import checkpointed_while_loop, max_over_axis
from shem.model.draws import Draw

TANGENTS = "tangents"  # the name of the axis over which forward mode is mapped

_MOST_FORCED = 32  # steps in a row that miss the tolerance, but cannot be shorter
_EXTRA_ATTEMPTS = 64  # that come on top of max_steps for each stop, crossing and interval
_FEW_SLOTS = 4  # up to so many readouts are saved by masks, and more by a scatter


class Trajectory(NamedTuple):
    """The outcome of a chunk's runs, with the chips on the last axis."""

    states: Array  # [readouts, states, lanes], in physical units; NaN from a failure on
    status: Array
    steps: Array  # attempts, beyond the stops, crossings and intervals
    peaks: Array  # the largest magnitude of each state
    t_norm: Array  # at which it ended
    last: Array  # the state there
    online_states: list[OnlineState]
    imposed: Array  # the steps that stops, crossings and intervals have ended
    visits: Array | None  # [slots, 2 + states, lanes]: time, proposed step and states in units of their sizes


class _Carry(NamedTuple):
    smooth: Smooth
    tangent: Smooth | None
    discrete: Discrete
    controller: ControllerState
    rounding: Array  # of each state's rate; it never changes
    saved: Array | None = None  # the states at the readouts; None if the last state is all
    saved_tangent: Array | None = None
    visits: Array | None = None


class _Trial(NamedTuple):
    """An attempted step of every chip, before it is accepted or rejected."""

    attempt: Attempt
    smooth: Smooth
    estimate: Estimate
    tangent: Smooth | None = None
    tangent_estimate: Estimate | None = None


def _choose(mask: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.where(mask, new, old).astype(old.dtype), new, old)


class _Perturbed:
    """A tree as a function of those of its leaves that have a tangent."""

    def __init__(self, tree: PyTree, tangents: list[Array | None]) -> None:
        self._leaves, self._structure = jax.tree.flatten(tree)
        self._positions = [position for position, each in enumerate(tangents) if each is not None]
        self.primals = [self._leaves[position] for position in self._positions]
        self.tangents = [tangents[position] for position in self._positions]

    def tree(self, primals: list[Array]) -> PyTree:
        given = dict(zip(self._positions, primals, strict=True))
        return jax.tree.unflatten(
            self._structure, [given.get(position, leaf) for position, leaf in enumerate(self._leaves)]
        )


class _Loop:
    """Attempt a step, estimate its error, accept or reject it, and go on until every chip has finished or failed."""

    def __init__(self, stepping: Stepping, controls: Controls, strengths: Array) -> None:
        self._stepping, self._controls = stepping, controls
        self._attempt = partial(stepping.attempt, controls, strengths)
        self._slots = len(controls.readouts)

    def _active(self, carry: _Carry) -> Array:
        return (carry.discrete.status == 0) & (carry.discrete.progress.readouts < self._controls.reads)

    def _first(
        self, chips: ChipConstants, smooth: Smooth, tangent: Smooth | None, discrete: Discrete, saves_tangents: bool
    ) -> _Carry:
        states, lanes = smooth.y.shape
        rounding = jnp.zeros(())
        if self._stepping.method.adaptive and states > 1:
            start = lax.stop_gradient((chips, smooth.y, discrete.logic.modes))
            rounding = vmap_last(partial(self._stepping.rounding_of_rates, self._controls.sizes), *start)
        shape = (self._slots, states, lanes) if self._slots <= _FEW_SLOTS else (lanes, self._slots + 1, states)
        saved = jnp.full(shape, jnp.nan) if self._slots > 1 else None
        saved_tangent = jnp.zeros(shape) if self._slots > 1 and saves_tangents else None
        controller = ControllerState.first(self._stepping.method, lax.stop_gradient(smooth.y))
        return _Carry(smooth, tangent, discrete, controller, rounding, saved, saved_tangent)

    def _save(self, saved: Array, y: Array, slot: Array, read: Array) -> Array:
        if self._slots <= _FEW_SLOTS:
            return jnp.where((jnp.arange(self._slots)[:, None] == slot)[:, None] & read, y, saved)
        # A chip that is not at a readout writes to a spare slot.
        return saved.at[jnp.arange(len(slot)), jnp.where(read, slot, self._slots)].set(y.T, unique_indices=True)

    def _states(self, saved: Array | None, y: Array) -> Array:
        """Return the states at the readouts, in physical units."""
        if saved is not None and self._slots > _FEW_SLOTS:
            saved = jnp.moveaxis(saved[:, :-1], 0, -1)
        return (y[None] if saved is None else saved) * self._controls.sizes[:, None]

    def _try(self, chips: ChipConstants | _Perturbed, carry: _Carry, active: Array) -> _Trial:
        """Attempt a step of every chip, with its tangent if the `chips` are perturbed."""

        def step(chips: ChipConstants, smooth: Smooth) -> tuple[tuple[Smooth, Estimate], Attempt]:
            return vmap_last(self._attempt, chips, smooth, carry.discrete, carry.controller.proposal, active)

        if not isinstance(chips, _Perturbed):
            result, attempt = step(chips, carry.smooth)
            return _Trial(attempt, *result)
        result, tangent, attempt = jax.jvp(
            lambda primals, smooth: step(chips.tree(primals), smooth),
            (chips.primals, carry.smooth),
            (chips.tangents, carry.tangent),
            has_aux=True,
        )
        return _Trial(attempt, *result, *tangent)

    def _control(self, carry: _Carry, trial: _Trial) -> tuple[Array, ControllerState]:
        """Return whether each chip's step is accepted, and the controller's next state."""
        method, attempt, start = self._stepping.method, trial.attempt, carry.smooth
        if not method.adaptive:
            return jnp.ones_like(attempt.read), carry.controller
        norm = ErrorNorm(
            self._controls, carry.controller, start.y, trial.estimate.end, start.t_norm, attempt.length, carry.rounding
        )
        tangent_norm = None
        if trial.tangent_estimate is not None and carry.tangent is not None:
            tangent_norm = max_over_axis(norm.of_tangent(carry.tangent.y, trial.tangent_estimate), TANGENTS)
        growth = None
        if attempt.jacobian is not None:
            growth = growth_norm(self._stepping.dynamics, self._controls, attempt.jacobian, attempt.length)
        norms = norm.of_state(trial.estimate), tangent_norm, growth
        return adapt_step_size(method, carry.controller, start.t_norm, attempt, *norms, self._stepping.may_alias)

    def _commit(self, carry: _Carry, trial: _Trial, accepted: Array, controller: ControllerState) -> _Carry:
        """Move on the chips whose step is accepted, and save the states of those at a readout."""
        active = self._active(carry)
        # The barriers keep XLA from working out these masks again for each array that they select.
        active, taken = lax.optimization_barrier((active, active & accepted))
        discrete = _choose(taken, trial.attempt.discrete, carry.discrete)
        # A chip that fails keeps its last finite state, so that it does no harm while the others go on.
        sound = lax.optimization_barrier(taken & (discrete.status == 0))
        smooth = _choose(sound, trial.smooth, carry.smooth)
        tangent = _choose(sound, trial.tangent, carry.tangent)
        y = lax.stop_gradient(smooth.y)
        controller = controller._replace(
            lowest=jnp.minimum(controller.lowest, y),
            highest=jnp.maximum(controller.highest, y),
            attempts=controller.attempts + 1,
        )
        controller = _choose(active, controller, carry.controller)
        status = first_failure(discrete.status, jnp.where(active, self._limits(discrete, controller), 0))
        saved, saved_tangent = carry.saved, carry.saved_tangent
        if saved is not None:
            slot, read = carry.discrete.progress.readouts, sound & trial.attempt.read
            saved = self._save(saved, smooth.y, slot, read)
            if saved_tangent is not None:
                saved_tangent = self._save(saved_tangent, tangent.y, slot, read)
        visited = carry.visits
        if visited is not None:
            at_stop = discrete.stops > carry.discrete.stops
            proposal = jnp.minimum(controller.proposal, self._controls.longest)
            point = jnp.concatenate([smooth.t_norm[None], proposal[None], smooth.y])
            count = jnp.where(at_stop, discrete.stops, controller.attempts)
            visited = visits.with_visit(visited, point, sound, at_stop, count)
        discrete = discrete._replace(status=status)
        return _Carry(smooth, tangent, discrete, controller, carry.rounding, saved, saved_tangent, visited)

    def _limits(self, discrete: Discrete, controller: ControllerState) -> Array:
        """Return the status of the chips that have taken too many steps, or too short ones."""
        beyond = (controller.attempts - self._controls.max_steps) // _EXTRA_ATTEMPTS >= discrete.imposed
        return first_failure(
            jnp.where(controller.forced > _MOST_FORCED, status_of(Cause.STEP_TOO_SHORT), 0),
            jnp.where(beyond, status_of(Cause.TOO_MANY_STEPS), 0),
            jnp.where(discrete.stops > MOST_STOPS, status_of(Cause.TOO_MANY_STOPS), 0),
        )

    def _result(self, carry: _Carry) -> Trajectory:
        status, controller, sizes = carry.discrete.status, carry.controller, self._controls.sizes[:, None]
        return Trajectory(
            states=self._states(carry.saved, jnp.where(status == 0, carry.smooth.y, jnp.nan)),
            status=status,
            steps=controller.attempts - carry.discrete.imposed,
            peaks=jnp.maximum(abs(controller.lowest), abs(controller.highest)) * sizes,
            t_norm=lax.stop_gradient(carry.smooth.t_norm),
            last=lax.stop_gradient(carry.smooth.y) * sizes,
            online_states=carry.smooth.online_states,
            imposed=carry.discrete.imposed,
            visits=None if carry.visits is None else jnp.moveaxis(carry.visits[:, :-1], 0, -1),
        )

    def _begin(self, chips: ChipConstants) -> tuple[Smooth, Discrete]:
        return vmap_last(lambda chip: self._stepping.begin(chip, self._controls), chips)

    def _begin_with_tangent(self, perturbed: _Perturbed) -> tuple[Smooth, Smooth, Discrete]:
        def begin(primals: list[Array]) -> tuple[Smooth, Discrete]:
            return self._begin(perturbed.tree(primals))

        return jax.jvp(begin, (perturbed.primals,), (perturbed.tangents,), has_aux=True)

    def _run(self, chips: ChipConstants | _Perturbed, carry: _Carry) -> _Carry:
        def advance(carry: _Carry) -> _Carry:
            trial = self._try(chips, carry, self._active(carry))
            return self._commit(carry, trial, *self._control(carry, trial))

        return lax.while_loop(lambda carry: self._active(carry).any(), advance, carry)

    def values(self, chips: ChipConstants, keeps_visits: bool = False) -> Trajectory:
        """Return the trajectory, with no derivative."""
        smooth, discrete = self._begin(chips)
        first = self._first(chips, smooth, None, discrete, saves_tangents=False)
        if keeps_visits and len(smooth.y) <= visits.MOST_STATES:
            first = first._replace(visits=visits.no_visits(*smooth.y.shape))
        return self._result(self._run(chips, first))

    def forward(self, perturbed: _Perturbed) -> tuple[Trajectory, Trajectory]:
        """Return the trajectory and its tangent."""
        first = self._first(
            perturbed.tree(perturbed.primals), *self._begin_with_tangent(perturbed), saves_tangents=True
        )
        carry = self._run(perturbed, first)
        assert carry.tangent is not None
        trajectory, states = self._result(carry), self._states(carry.saved_tangent, carry.tangent.y)
        zero = jax.tree.map(jax.custom_derivatives.zero_from_primal, trajectory)
        return trajectory, zero._replace(states=states, online_states=carry.tangent.online_states)

    def reversible(self, chips: ChipConstants, probe: _Perturbed | None, checkpoints: int) -> Trajectory:
        """Return a trajectory that reverse mode can differentiate, from this many stored states."""

        def advance(carry: _Carry) -> _Carry:
            accepted, controller, tangent = self._active(carry), carry.controller, None
            if probe is not None:
                fixed = lax.stop_gradient(carry._replace(saved=None))
                probed = self._try(probe, fixed, accepted)
                (accepted, controller), tangent = self._control(fixed, probed), probed.tangent
            # Only accepted steps are differentiated. A rejected one may have overflowed, and would spoil the gradient.
            trial = self._try(chips, carry, self._active(carry) & accepted)
            return self._commit(carry, trial._replace(tangent=tangent), accepted, controller)

        smooth, discrete = self._begin(chips)
        tangent = None if probe is None else self._begin_with_tangent(probe)[1]
        first = self._first(chips, smooth, tangent, discrete, saves_tangents=False)
        buffer = (lambda carry: carry.saved) if self._slots > _FEW_SLOTS else None
        carry = checkpointed_while_loop(lambda carry: self._active(carry).any(), advance, first, checkpoints, buffer)
        return self._result(carry)


def _forward_mode(stepping: Stepping) -> Callable[..., Trajectory]:
    """Return the loop as a function whose forward derivative takes part in the step-size control."""

    @jax.custom_jvp
    def run(chips: ChipConstants, controls: Controls, strengths: Array) -> Trajectory:
        return _Loop(stepping, controls, strengths).values(chips)

    def with_tangents(primals: tuple, tangents: tuple) -> tuple[Trajectory, Trajectory]:
        chips, controls, strengths = primals
        given = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
        perturbed = _Perturbed(chips, [None if isinstance(each, SymbolicZero) else each for each in given])
        return _Loop(stepping, controls, strengths).forward(perturbed)

    run.defjvp(with_tangents, symbolic_zeros=True)
    return run


def integrate_adaptively(
    stepping: Stepping,
    gradient: str | None,
    controls: Controls,
    strengths: Array,
    p: PyTree,
    u: PyTree,
    draw: Draw,
    probe: PyTree,
    keeps_visits: bool = False,
) -> Trajectory:
    """Integrate a chunk of samples, which lie on the last axis of `p`, `u` and `draw`.

    The result can be differentiated by the method `gradient`, or not at all if that is None. `strengths` are those of
    the noise terms. `probe` is a tangent of some of `p`, for reverse mode under step-size control.
    """

    def prepare(p: PyTree) -> ChipConstants:
        return vmap_last(stepping.dynamics.chip, p, u, draw)

    chips = prepare(p)
    if gradient is None:
        return _Loop(stepping, controls, strengths).values(chips, keeps_visits)
    if gradient == "forward":
        return _forward_mode(stepping)(chips, controls, strengths)
    perturbed = None
    if stepping.method.adaptive:
        fixed = lax.stop_gradient(p)
        moved = {name: fixed[name] for name in probe}
        tangents = jax.tree.leaves(jax.jvp(lambda moved: prepare(fixed | moved), (moved,), (probe,))[1])
        real = [None if each.dtype == jax.dtypes.float0 else lax.stop_gradient(each) for each in tangents]
        perturbed = _Perturbed(lax.stop_gradient(chips), real)
    return _Loop(stepping, controls, strengths).reversible(chips, perturbed, CHECKPOINTS[gradient])
