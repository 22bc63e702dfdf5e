"""A chip's whole run, as one call of `diffrax.diffeqsolve` for each stretch on which its equations are smooth.

A *segment* ends at a readout, a source's breakpoint, a clock's tick, a switch of the time, the limit that a brief
function of time sets, or the end of an interval of noise. Diffrax's own time runs from 0 to 1 over it, and the states
are in units of their sizes. So nanoseconds and picofarads need no care, and where an edge moves with the design, the
segments stretch, which gives the gradient that edge's term.

Step control on the state alone leaves its derivative unchecked. So an explicit solver also integrates the tangent along
a probe, as in the adaptive loop.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from shem.engines.ode.adaptive import discontinuities
from shem.engines.ode.adaptive.discontinuities import Logic, first_failure
from shem.engines.ode.adaptive.loop import Trajectory
from shem.engines.ode.adaptive.step_size import ControllerState
from shem.engines.ode.adaptive.timeline import Progress, Timeline, sooner
from shem.engines.ode.diffrax.controller import State
from shem.engines.ode.diffrax.segment import SegmentSolver, Solved
from shem.engines.ode.diffrax.terms import Arguments, Segment
from shem.engines.ode.equations.controls import MOST_STOPS, Controls, time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics, Noise
from shem.engines.ode.equations.formula import Held
from shem.engines.ode.equations.status import Cause, status_of
from shem.engines.solver import CHECKPOINTS, Method
from shem.jaxpr.control_flow import checkpointed_while_loop
from shem.model.draws import Draw

_EXTRA_ATTEMPTS = 64  # that come on top of max_steps for each stop and interval
_FEW_CHECKPOINTS = 4
_LAPACK_WORK = 50_000  # operations; JAX gives a larger batch to XLA's threads, which can then all wait for each other


class _Point(NamedTuple):
    """The part of a chip's progress that has a derivative."""

    t_norm: Array
    y: Array


class _Carry(NamedTuple):
    point: _Point
    tangent: _Point | None  # along the probe
    progress: Progress
    logic: Logic
    memory: ControllerState
    imposed: Array  # how many segments have ended on a stop, or were an interval of noise
    status: Array


class _Run:
    """The run of one chip. `probe` is a tangent of some of its parameters `p`, or None."""

    def __init__(
        self,
        dynamics: Dynamics,
        method: Method,
        halvings: int,
        gradient: str | None,
        controls: Controls,
        strengths: Array,
        chip: tuple[PyTree, PyTree, Draw, PyTree],
    ) -> None:
        self._dynamics, self._method, self._controls = dynamics, method, controls
        self._p, self._u, self._draw, self._probe = chip
        self._chip = self._constants(self._p)
        self._timeline = Timeline(dynamics, method.adaptive, ends_at_switches=True)
        self._noise = Noise(strengths, jnp.zeros(dynamics.equation.processes)) if self._timeline.noisy else None
        # Reverse mode needs a loop of known length, so a gradient's program serves only the level it is compiled for.
        self._parts = 2 ** (halvings if gradient or controls.halvings is None else controls.halvings)
        # With noise there are many segments of few steps, and without it few of many.
        self._is_reversible, many = gradient in CHECKPOINTS, CHECKPOINTS.get(gradient or "", 0)
        self._checkpoints: int = many if self._noise else CHECKPOINTS["checkpoint"]
        within = _FEW_CHECKPOINTS if self._noise else many
        self._solver = SegmentSolver(dynamics, method.name, controls, within if self._is_reversible else None)

    def _constants(self, p: PyTree) -> ChipConstants:
        return self._dynamics.chip(p, self._u, self._draw)

    def _along_probe(self, function: PyTree, point: _Point | None = None, tangent: _Point | None = None) -> PyTree:
        """Return the tangent of `function(chip, point)`."""
        p, point = lax.stop_gradient((self._p, point))
        moved = {name: p[name] for name in self._probe}
        found = jax.jvp(
            lambda moved, point: function(self._constants(p | moved), point), (moved, point), (self._probe, tangent)
        )[1]
        return jax.tree.map(lambda each: each if each.dtype == jax.dtypes.float0 else lax.stop_gradient(each), found)

    def _first(self) -> _Carry:
        zero, none = jnp.zeros(()), jnp.int32(0)
        y, logic, status = discontinuities.begin(self._dynamics, self._chip, self._controls.sizes)
        tangent = None
        if self._probe is not None:
            tangent = self._along_probe(
                lambda chip, _: _Point(zero, discontinuities.begin(self._dynamics, chip, self._controls.sizes)[0])
            )
        memory = ControllerState.first(self._method, lax.stop_gradient(y)[:, None])
        memory = jax.tree.map(lambda leaf: leaf[..., 0], memory)
        return _Carry(_Point(zero, y), tangent, Progress(none, none, zero, none), logic, memory, none, status)

    def _segment(self, carry: _Carry, moving: Array, chip: ChipConstants, point: _Point) -> Segment:
        """Return the segment that begins at `point`. It has no length unless the chip is `moving`."""
        timeline, controls, t_norm, modes = self._timeline, self._controls, point.t_norm, carry.logic.modes
        t_break = timeline.next_breakpoints(chip, t_norm).of_all
        if timeline.noisy:
            length = timeline.next_interval(chip, controls, carry.progress, t_norm, t_break, modes, moving).length
        else:
            length = sooner(t_break, timeline.next_readout(controls, carry.progress)) - t_norm
            limits = timeline.grid_limits if timeline.gridded else timeline.step_limits
            length = length * limits.allowed(chip, t_norm, length, modes, moving).fraction
        # Rounding may have passed a stop already, and a segment of no length still moves with that stop.
        length = jnp.where(moving, length - lax.stop_gradient(jnp.minimum(length, 0)), 0)
        held = Held(lax.stop_gradient(t_norm + jnp.maximum(length / 2, time_resolution(t_norm))), modes)
        return Segment(chip, t_norm, length, held, controls.sizes, self._noise)

    def _cross(self, carry: _Carry, segment: Segment, segment_tangent: Segment | None, active: Array) -> Solved:
        """Return the chip at the end of the segment, before whatever happens there."""
        controls, progress, tangents = self._controls, carry.progress, None
        if segment_tangent is not None:
            leaves = enumerate(jax.tree.leaves(segment_tangent))
            tangents = {position: leaf for position, leaf in leaves if leaf.dtype != jax.dtypes.float0}
        arguments = Arguments(segment, tangents)
        before = Solved(State(carry.point.y, carry.tangent and carry.tangent.y), carry.memory, carry.status)
        key = self._draw.fork("diffrax").fork(progress.breakpoints).fork(progress.intervals).key()
        if self._method.adaptive:
            most_attempts = controls.max_steps + _EXTRA_ATTEMPTS * self._parts * (carry.imposed + 1)
            return self._solver.with_error_control(arguments, before, self._parts, key, active * most_attempts)
        steps = self._parts
        if self._noise is None:
            spacing = controls.spacing[jnp.minimum(progress.readouts, controls.reads - 1)]
            length = lax.stop_gradient(segment.length)
            steps *= jnp.where(length > 0, jnp.ceil(length / spacing - 0.01), 1).clip(1).astype(jnp.int32)
        return self._solver.with_fixed_steps(arguments, before, steps, key)

    def _jump(self, logic: Logic, chip: ChipConstants, point: _Point) -> tuple[Array, Logic, Array]:
        if not self._dynamics.jumps:
            return point.y, logic, jnp.int32(0)
        return discontinuities.jump(self._dynamics, chip, self._controls.sizes, *point, logic, jnp.array(True))

    def _is_before(self, readout: Array, carry: _Carry) -> Array:
        return (carry.status == 0) & (carry.progress.readouts <= readout) & (readout < self._controls.reads)

    def _advance(self, readout: Array, carry: _Carry) -> _Carry:
        """Cross one segment, and pass through whatever happens at its end."""
        # Under vmap this also runs for a chip that has arrived or failed, which must not hold the others up.
        active = self._is_before(readout, carry)
        moving = active & ~discontinuities.overdue(self._chip, carry.point.t_norm, carry.logic)
        segment_from = partial(self._segment, carry, moving)
        segment = segment_from(self._chip, carry.point)
        segment_tangent = carry.tangent and self._along_probe(segment_from, carry.point, carry.tangent)
        solved = self._cross(carry, segment, segment_tangent, active)

        sound = solved.status == 0
        point = _Point(segment.start + segment.length, jnp.where(sound, solved.state.y, carry.point.y))
        y, logic, failure = self._jump(carry.logic, self._chip, point)
        tangent = None
        if segment_tangent is not None and solved.state.tangent is not None:
            tangent = _Point(segment_tangent.start + segment_tangent.length, solved.state.tangent)
            jumped = self._along_probe(lambda chip, point: self._jump(carry.logic, chip, point)[0], point, tangent)
            tangent = lax.stop_gradient(tangent._replace(y=jumped))

        progress, imposed = self._progress(carry, lax.stop_gradient(point.t_norm), moving & ~logic.pending)
        status = first_failure(
            solved.status,
            failure,
            jnp.where(jnp.isfinite(y).all(), 0, status_of(Cause.NOT_FINITE)),
            jnp.where(progress.breakpoints > MOST_STOPS, status_of(Cause.TOO_MANY_STOPS), 0),
        )
        return _Carry(point._replace(y=y), tangent, progress, logic, solved.memory, carry.imposed + imposed, status)

    def _progress(self, carry: _Carry, end: Array, may_read: Array) -> tuple[Progress, Array]:
        """Return the progress after a segment with this `end`, and whether a stop or the noise imposed that end."""
        progress, timeline, reach = carry.progress, self._timeline, end + time_resolution(end)
        t_break = timeline.next_breakpoints(self._chip, carry.point.t_norm).of_all
        readout = timeline.next_readout(self._controls, progress)
        at_break = reach >= t_break
        read = may_read & (sooner(t_break, readout) == readout) & (reach >= readout)
        progress = Progress(
            readouts=progress.readouts + read,
            breakpoints=progress.breakpoints + at_break,
            last_breakpoint=jnp.where(at_break, end, progress.last_breakpoint),
            intervals=jnp.where(at_break, 0, progress.intervals + 1),
        )
        return progress, at_break | read | timeline.noisy

    def trajectory(self) -> Trajectory:
        """Return the states at the readouts, and the status."""
        sizes = self._controls.sizes

        def to_readout(carry: _Carry, readout: Array) -> tuple[_Carry, Array]:
            loop = (partial(self._is_before, readout), partial(self._advance, readout), carry)
            carry = checkpointed_while_loop(*loop, self._checkpoints) if self._is_reversible else lax.while_loop(*loop)
            return carry, jnp.where(carry.status == 0, carry.point.y * sizes, jnp.nan)

        last, states = lax.scan(to_readout, self._first(), jnp.arange(len(self._controls.readouts), dtype=jnp.int32))
        memory, (t_norm, y) = last.memory, lax.stop_gradient(last.point)
        peaks = jnp.maximum(abs(memory.lowest), abs(memory.highest)) * sizes
        steps = memory.attempts - last.imposed
        return Trajectory(states, last.status, steps, peaks, t_norm, y * sizes, [], last.imposed, None)


def integrate_with_diffrax(
    dynamics: Dynamics,
    method: Method,
    halvings: int,
    gradient: str | None,
    controls: Controls,
    strengths: Array,
    p: PyTree,
    u: PyTree,
    draw: Draw,
    probe: PyTree,
) -> Trajectory:
    """Integrate a chunk of samples, which lie on the last axis.

    The `halvings` are those of the plan that is compiled for. The other arguments are those of `integrate_adaptively`.
    """

    def run(chip: tuple) -> Trajectory:
        return _Run(dynamics, method, halvings, gradient, controls, strengths, chip).trajectory()

    chips = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (p, u, draw, None if method.implicit else probe))
    together = lanes = jnp.size(draw.position)
    if method.implicit:
        most = max(1, _LAPACK_WORK // (dynamics.count**2 * max(dynamics.count, 8)))
        together = math.gcd(lanes, 2 ** int(math.log2(most))) if most < lanes else lanes
    found = jax.vmap(run)(chips) if together == lanes else lax.map(run, chips, batch_size=together)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), found)
