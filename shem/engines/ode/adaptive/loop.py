"""The stepping engine's loop, with each gradient method. Every chip of a chunk keeps its own time.

Step control that watches only the state leaves its derivative unchecked, and where stability limits the step, that
derivative is garbage. So forward mode carries the tangents through the loop, and their errors count too. Reverse mode
gives exactly the gradient that forward mode would on the same steps, so it takes the steps that suit one *probe*: the
tangent in a random direction, which has a part of every trainable's.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from shem.engines.ode.adaptive.discontinuities import first_failure
from shem.engines.ode.adaptive.step import Discrete, Smooth, Stepping
from shem.engines.ode.adaptive.step_size import Pace, Tolerance, judge
from shem.engines.ode.equations.controls import MOST_STOPS, Controls
from shem.engines.ode.equations.online import OnlineState
from shem.engines.ode.equations.status import Cause, status_of
from shem.engines.solver import CHECKPOINTS
from shem.jaxpr.batching import vmap_last
from shem.model.draws import Draw

TANGENTS = "tangents"  # the name of the axis over which forward mode is mapped

_MOST_FORCED = 32
_STEPS_PER_MARK = 64  # that come on top of max_steps for each stop, crossing and interval
_FEW_SLOTS = 4


class Trajectory(NamedTuple):
    states: Array  # [readouts, states, lanes], in physical units; NaN from a failure on
    status: Array
    steps: Array  # attempts, beyond the stops, crossings and intervals
    peaks: Array
    t_norm: Array  # at which it ended
    last: Array  # the state there
    online_states: list[OnlineState]


class _Carry(NamedTuple):
    smooth: Smooth
    tangent: Smooth | None
    discrete: Discrete
    pace: Pace
    saved: Any  # the states at the readouts, and their tangents; None if the last state is all


def _choose(mask: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.where(mask, new, old).astype(old.dtype), new, old)


class _Perturbed:
    """A tree as a function of those of its leaves that have a tangent."""

    def __init__(self, tree: PyTree, tangents: list[Any]) -> None:
        self._leaves, self._structure = jax.tree.flatten(tree)
        self._places = [place for place, each in enumerate(tangents) if each is not None]
        self.primals = [self._leaves[place] for place in self._places]
        self.tangents = [tangents[place] for place in self._places]

    def tree(self, primals: list[Array]) -> PyTree:
        given = dict(zip(self._places, primals, strict=True))
        return jax.tree.unflatten(self._structure, [given.get(place, leaf) for place, leaf in enumerate(self._leaves)])


class _Loop:
    def __init__(self, stepping: Stepping, controls: Controls, strengths: Array) -> None:
        self._stepping, self._controls = stepping, controls
        self._attempt = partial(stepping.attempt, controls, strengths)
        self._slots = len(controls.readouts)

    def _active(self, carry: _Carry) -> Array:
        return (carry.discrete.status == 0) & (carry.discrete.tally.readout < self._controls.reads)

    def _first(self, smooth: Smooth, tangent: Smooth | None, discrete: Discrete, saves_tangents: bool) -> _Carry:
        states, lanes = smooth.y.shape
        shape = (self._slots, states, lanes) if self._slots <= _FEW_SLOTS else (lanes, self._slots + 1, states)
        saved = [jnp.full(shape, jnp.nan), jnp.zeros(shape)][: 1 + saves_tangents] if self._slots > 1 else None
        return _Carry(smooth, tangent, discrete, Pace.first(self._stepping.method, lax.stop_gradient(smooth.y)), saved)

    def _save(self, saved: Any, y: Array, slot: Array, read: Array) -> Any:
        if self._slots <= _FEW_SLOTS:
            return jnp.where((jnp.arange(self._slots)[:, None] == slot)[:, None] & read, y, saved)
        # A chip that is not at a readout writes to a spare slot.
        return saved.at[jnp.arange(len(slot)), jnp.where(read, slot, self._slots)].set(y.T, unique_indices=True)

    def _states(self, saved: Array | None, y: Array) -> Array:
        if saved is not None and self._slots > _FEW_SLOTS:
            saved = jnp.moveaxis(saved[:, :-1], 0, -1)
        return (y[None] if saved is None else saved) * self._controls.sizes[:, None]

    def _try(self, chips: Any, carry: _Carry, go: Array, perturbed: _Perturbed | None) -> tuple:
        """An attempt of every chip, and its tangent if there is one."""

        def attempt(chips: Any, smooth: Smooth) -> tuple:
            return vmap_last(self._attempt, chips, smooth, carry.discrete, carry.pace.proposal, go)

        if perturbed is None:
            return (*attempt(chips, carry.smooth), None)
        result, tangent, outcome = jax.jvp(
            lambda primals, smooth: attempt(perturbed.tree(primals), smooth),
            (perturbed.primals, carry.smooth),
            (perturbed.tangents, carry.tangent),
            has_aux=True,
        )
        return result, outcome, tangent

    def _judge(self, carry: _Carry, tried: tuple) -> tuple[Array, Pace]:
        (_, estimate), attempt, tangent = tried
        if not self._stepping.method.adaptive:
            return jnp.ones_like(attempt.read), carry.pace
        t_norm, start, *_ = carry.smooth
        tolerance, tangent_ratio = (
            Tolerance(self._controls, carry.pace, start, estimate.end, t_norm, attempt.length),
            None,
        )
        if tangent is not None and carry.tangent is not None:
            tangent_ratio = tolerance.of_tangent(carry.tangent.y, tangent[1])
            with contextlib.suppress(NameError):  # a single tangent has no such axis
                tangent_ratio = lax.pmax(tangent_ratio, TANGENTS)
        state_ratio = tolerance.of_state(estimate)
        return judge(self._stepping.method, carry.pace, carry.smooth.t_norm, attempt, state_ratio, tangent_ratio)

    def _commit(self, carry: _Carry, tried: tuple, accepted: Array, pace: Pace) -> _Carry:
        (smooth, _), attempt, tangent = tried
        active = self._active(carry)
        # The barriers keep XLA from working out these masks again for each array that they select.
        active, taken = lax.optimization_barrier((active, active & accepted))
        discrete = _choose(taken, attempt.discrete, carry.discrete)
        # A chip that fails keeps its last finite state, so that it does no harm while the others go on.
        sound = lax.optimization_barrier(taken & (discrete.status == 0))
        smooth = _choose(sound, smooth, carry.smooth)
        tangent = None if tangent is None else _choose(sound, tangent[0], carry.tangent)
        y = lax.stop_gradient(smooth.y)
        pace = pace._replace(
            lowest=jnp.minimum(pace.lowest, y), highest=jnp.maximum(pace.highest, y), attempts=pace.attempts + 1
        )
        pace = _choose(active, pace, carry.pace)
        status = first_failure(discrete.status, jnp.where(active, self._limits(discrete, pace), 0))
        saved = carry.saved
        if saved is not None:
            values = [each.y for each in (smooth, tangent)[: len(saved)] if each is not None]
            slot, read = carry.discrete.tally.readout, sound & attempt.read
            saved = [self._save(each, value, slot, read) for each, value in zip(saved, values, strict=True)]
        return _Carry(smooth, tangent, discrete._replace(status=status), pace, saved)

    def _limits(self, discrete: Discrete, pace: Pace) -> Array:
        beyond = (pace.attempts - self._controls.max_steps) // _STEPS_PER_MARK >= discrete.marks
        return first_failure(
            jnp.where(pace.forced > _MOST_FORCED, status_of(Cause.STEP_TOO_SHORT), 0),
            jnp.where(beyond, status_of(Cause.TOO_MANY_STEPS), 0),
            jnp.where(discrete.stops > MOST_STOPS, status_of(Cause.TOO_MANY_STOPS), 0),
        )

    def _result(self, carry: _Carry) -> Trajectory:
        status, pace, sizes = carry.discrete.status, carry.pace, self._controls.sizes[:, None]
        return Trajectory(
            states=self._states(carry.saved and carry.saved[0], jnp.where(status == 0, carry.smooth.y, jnp.nan)),
            status=status,
            steps=pace.attempts - carry.discrete.marks,
            peaks=jnp.maximum(abs(pace.lowest), abs(pace.highest)) * sizes,
            t_norm=lax.stop_gradient(carry.smooth.t_norm),
            last=lax.stop_gradient(carry.smooth.y) * sizes,
            online_states=carry.smooth.online_states,
        )

    def _begin(self, chips: Any) -> tuple[Smooth, Discrete]:
        return vmap_last(lambda chip: self._stepping.begin(chip, self._controls), chips)

    def _begin_with_tangent(self, perturbed: _Perturbed) -> tuple[Smooth, Smooth, Discrete]:
        def begin(primals: list[Array]) -> tuple[Smooth, Discrete]:
            return self._begin(perturbed.tree(primals))

        return jax.jvp(begin, (perturbed.primals,), (perturbed.tangents,), has_aux=True)

    def _run(self, chips: Any, carry: _Carry, perturbed: _Perturbed | None) -> _Carry:
        def advance(carry: _Carry) -> _Carry:
            tried = self._try(chips, carry, self._active(carry), perturbed)
            return self._commit(carry, tried, *self._judge(carry, tried))

        return lax.while_loop(lambda carry: self._active(carry).any(), advance, carry)

    def values(self, chips: Any) -> Trajectory:
        smooth, discrete = self._begin(chips)
        return self._result(self._run(chips, self._first(smooth, None, discrete, False), None))

    def forward(self, perturbed: _Perturbed) -> tuple[Trajectory, Trajectory]:
        """With its tangent."""
        carry = self._run(None, self._first(*self._begin_with_tangent(perturbed), True), perturbed)
        assert carry.tangent is not None
        trajectory, states = self._result(carry), self._states(carry.saved and carry.saved[1], carry.tangent.y)
        still = jax.tree.map(jax.custom_derivatives.zero_from_primal, trajectory)
        return trajectory, still._replace(states=states, online_states=carry.tangent.online_states)

    def reversible(self, chips: Any, probe: _Perturbed | None, checkpoints: int) -> Trajectory:
        """Differentiable in reverse mode, from this many stored states."""
        import equinox.internal

        def advance(carry: _Carry) -> _Carry:
            accepted, pace, tangent = self._active(carry), carry.pace, None
            if probe is not None:
                fixed = lax.stop_gradient(carry._replace(saved=None))
                tried = self._try(None, fixed, accepted, probe)
                (accepted, pace), tangent = self._judge(fixed, tried), tried[2]
            # Only steps that stand are differentiated. A rejected one may have overflowed, and would spoil the
            # gradient.
            result, attempt, _ = self._try(chips, carry, self._active(carry) & accepted, None)
            return self._commit(carry, (result, attempt, tangent), accepted, pace)

        smooth, discrete = self._begin(chips)
        tangent = None if probe is None else self._begin_with_tangent(probe)[1]
        carry = equinox.internal.while_loop(
            lambda carry: self._active(carry).any(),
            advance,
            self._first(smooth, tangent, discrete, False),
            buffers=(lambda carry: carry.saved[0]) if self._slots > _FEW_SLOTS else None,
            kind="checkpointed",
            checkpoints=checkpoints,
        )
        return self._result(carry)


def _forward_mode(stepping: Stepping) -> Callable[..., Trajectory]:
    @jax.custom_jvp
    def run(chips: Any, controls: Controls, strengths: Array) -> Trajectory:
        return _Loop(stepping, controls._replace(halved=0), strengths).values(chips)

    def with_tangents(primals: tuple, tangents: tuple) -> tuple[Trajectory, Trajectory]:
        chips, controls, strengths = primals
        given = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
        perturbed = _Perturbed(chips, [None if isinstance(each, SymbolicZero) else each for each in given])
        return _Loop(stepping, controls._replace(halved=0), strengths).forward(perturbed)

    run.defjvp(with_tangents, symbolic_zeros=True)
    return run


def integrate_adaptively(
    stepping: Stepping,
    gradient: str | None,
    controls: Controls,
    strengths: Array,
    p: Any,
    u: Any,
    draw: Draw,
    probe: Any,
) -> Trajectory:
    """A chunk of samples, on the last axis. `probe` is a tangent of `p`, for reverse mode under step control."""

    def prepare(p: Any) -> Any:
        return vmap_last(stepping.dynamics.chip, p, u, draw)

    chips = prepare(p)
    if gradient is None:
        return _Loop(stepping, controls, strengths).values(chips)
    if gradient == "forward":
        return _forward_mode(stepping)(chips, controls, strengths)
    perturbed = None
    if stepping.method.adaptive:
        fixed = lax.stop_gradient(p)
        moved = {name: fixed[name] for name in probe}
        tangents = jax.tree.leaves(jax.jvp(lambda moved: prepare(fixed | moved), (moved,), (probe,))[1])
        real = [None if each.dtype == jax.dtypes.float0 else lax.stop_gradient(each) for each in tangents]
        perturbed = _Perturbed(lax.stop_gradient(chips), real)
    return _Loop(stepping, controls._replace(halved=0), strengths).reversible(chips, perturbed, CHECKPOINTS[gradient])
