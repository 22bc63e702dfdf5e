"""One attempted step of one chip: to the next stop or crossing at most, and through whatever happens there."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from shem.engines.ode.adaptive import discontinuities
from shem.engines.ode.adaptive.crossing import first_crossing
from shem.engines.ode.adaptive.discontinuities import Logic
from shem.engines.ode.adaptive.timeline import Count, Interval, Timeline
from shem.engines.ode.equations.controls import Controls, is_double, time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics
from shem.engines.ode.equations.formula import Held
from shem.engines.ode.equations.online import OnlineState, StepView
from shem.engines.ode.equations.status import Cause, status_of
from shem.engines.ode.methods.runge_kutta import Field, Step
from shem.engines.ode.methods.table import stepper
from shem.engines.solver import Method


class Smooth(NamedTuple):
    """The part of a chip's progress that has a derivative."""

    t_norm: Array
    y: Array  # the states, in units of their sizes
    interval: Interval
    online_states: list[OnlineState]


class Discrete(NamedTuple):
    tally: Count
    logic: Logic
    stops: Array  # how many corners and crossings it has passed
    marks: Array  # and how many of those, readouts and intervals
    status: Array


class Estimate(NamedTuple):
    """The state at the end of the whole step, before any crossing or event, and its error."""

    end: Array
    error: Array
    roughness: Array  # the error of the watches


class Attempt(NamedTuple):
    discrete: Discrete
    length: Array
    shortened: Array  # whether anything but the error has set that length
    read: Array  # whether it ends on a readout


class _Course(NamedTuple):
    """A step from `start`, which ends at the place `reach` of its `length`: at the moment `end`, in the state `y`."""

    held: Held
    step: Step
    start: Array
    length: Array
    reach: Array
    end: Array
    y: Array


def _at_least_zero(length: Array) -> Array:
    """Rounding may have passed a stop already. The derivative stays, since a step of no length still moves with it."""
    return length - lax.stop_gradient(jnp.minimum(length, 0))


class Stepping:
    def __init__(self, dynamics: Dynamics, method: Method) -> None:
        self.dynamics, self.method = dynamics, method
        self.timeline = Timeline(dynamics, method.adaptive)
        self._step = stepper(method, dynamics)

    def begin(self, chip: ChipConstants, controls: Controls) -> tuple[Smooth, Discrete]:
        y, logic, status = discontinuities.begin(self.dynamics, chip, controls.sizes)
        zero, none = jnp.zeros(()), jnp.int32(0)
        online_states = [
            measure.begin(
                partial(self.dynamics.terms, number, chip, discontinuities.free(zero), zero, y * controls.sizes)
            )
            for number, measure in enumerate(self.dynamics.online_measures)
        ]
        smooth = Smooth(zero, y, Interval(zero, zero), online_states)
        return smooth, Discrete(Count(none, none, zero, none), logic, none, none, status)

    def attempt(
        self,
        controls: Controls,
        strengths: Array,
        chip: ChipConstants,
        smooth: Smooth,
        discrete: Discrete,
        proposal: Array,
        go: Array,
    ) -> tuple[tuple[Smooth, Estimate], Attempt]:
        """A step no longer than `proposal`. Without `go` it has no length, and so stays finite."""
        dynamics, timeline = self.dynamics, self.timeline
        t_norm, y, interval, online_states = smooth
        count, logic = discrete.tally, discrete.logic
        moving = go & ~discontinuities.overdue(chip, t_norm, logic)
        corner = timeline.next_breakpoint(chip, t_norm)
        goal = stop = timeline.next_stop(controls, count, corner)
        fresh, noise = jnp.array(False), None
        if timeline.gridded:
            fresh = moving & (t_norm + time_resolution(t_norm) >= interval.end)
            following = timeline.next_interval(chip, controls, count, t_norm, corner, logic.modes, fresh)
            interval = jax.tree.map(lambda new, old: jnp.where(fresh, new, old), following, interval)
            count = count._replace(interval=count.interval + fresh)
            middle = interval.end - controls.halved * interval.length / 2
            first_half = t_norm + time_resolution(middle) < middle
            goal = jnp.where(first_half, middle, interval.end)
            if timeline.noisy:
                noise = strengths, timeline.wiener_rate(chip, controls, count, interval, first_half)
        way = jnp.where(moving, _at_least_zero(goal - t_norm), 0)
        length, shortened = self._length(
            chip, t_norm, way, jnp.minimum(proposal, controls.longest), logic.modes, moving
        )

        held = Held(lax.stop_gradient(t_norm + jnp.maximum(length / 2, time_resolution(t_norm))), logic.modes)
        step = self._step(self._field(chip, controls.sizes, held, t_norm, length, noise), y)
        crossed, reach, end, y = jnp.array(False), jnp.ones(()), t_norm + length, step.end
        if dynamics.switches:
            crossed, reach, end, y = self._cut(chip, controls.sizes, held, t_norm, length, step, moving)

        cornered = end + time_resolution(end) >= corner
        status = jnp.where(jnp.isfinite(y).all(), 0, status_of(Cause.NOT_FINITE))
        if dynamics.jumps:
            jumped = go & (status == 0) & (crossed | cornered | ~moving)
            y, logic, failure = discontinuities.jump(dynamics, chip, controls.sizes, end, y, logic, jumped)
            status = discontinuities.first_failure(status, failure)
        course = _Course(held, step, t_norm, length, reach, end, y)
        online_states, roughness = self._watch(chip, controls.sizes, online_states, course)
        estimate = Estimate(step.end, jnp.zeros_like(y) if step.error is None else step.error, roughness)
        readout = timeline.next_stop(controls, count, jnp.asarray(jnp.inf))
        # After a crossing the moment moves with the design, so a step of no length leads on to the readout.
        read = moving & ~crossed & ~logic.pending & (stop == readout) & (end + time_resolution(end) >= readout)
        count = Count(
            readout=count.readout + read,
            corner=count.corner + cornered,
            last_breakpoint=jnp.where(cornered, lax.stop_gradient(end), count.last_breakpoint),
            interval=jnp.where(cornered, 0, count.interval),
        )
        stops, marks = discrete.stops + (crossed | cornered), discrete.marks + (crossed | cornered | fresh | read)
        after = Discrete(count, logic, stops, marks, jnp.asarray(status, jnp.int32))
        return (Smooth(end, y, interval, online_states), estimate), Attempt(
            after, lax.stop_gradient(length), shortened, read
        )

    def _watch(
        self, chip: ChipConstants, sizes: Array, memories: list[OnlineState], course: _Course
    ) -> tuple[list[OnlineState], Array]:
        """Each watch's memory after the step, and the largest of their errors."""
        held, step, start, length, reach, end, y = course

        def step_view(number: int) -> StepView:
            terms = partial(self.dynamics.terms, number, chip)
            return StepView(
                *(start, end, length, reach),
                within=lambda place: terms(held, start + place * length, step.at(place) * sizes),
                before=lambda: terms(held._replace(modes=None), end, step.at(reach) * sizes),
                after=lambda: terms(discontinuities.free(end), end, y * sizes),
            )

        followed = [
            measure.follow(memories[number], chip.online_states[number], step_view(number))
            for number, measure in enumerate(self.dynamics.online_measures)
        ]
        errors = jnp.stack([jnp.zeros(()), *(error for _, error in followed)])
        # A signal such as t**5 looks the same at every scale, so very short steps would not lessen its error.
        telling = (length > 1e-4 * start + 1e-9) & jnp.isfinite(errors)
        return [memory for memory, _ in followed], lax.stop_gradient(jnp.where(telling, errors, 0).max())

    def _length(
        self, chip: ChipConstants, t_norm: Array, way: Array, proposal: Array, modes: Array, moving: Array
    ) -> tuple[Array, Array]:
        if not self.method.adaptive:
            return way, jnp.array(True)
        remaining = lax.stop_gradient(way)
        # Two equal steps are better than a full one and a sliver.
        share = jnp.where(
            remaining <= 1.01 * proposal, 1, jnp.minimum(proposal / jnp.maximum(remaining, proposal), 0.5)
        )
        if not self.timeline.gridded:
            share *= self.timeline.paced(chip, t_norm, share * remaining, modes, moving)
        return share * way, share * remaining < 0.99 * proposal

    def _field(
        self,
        chip: ChipConstants,
        sizes: Array,
        held: Held,
        t_norm: Array,
        length: Array,
        noise: tuple[Array, Array] | None,
    ) -> Field:
        dynamics = self.dynamics
        factor = (jnp.where(dynamics.balanced, 1, length) if dynamics.balanced.any() else length) / sizes

        def field(place: Array, y: Array) -> Array:
            at = t_norm + place * length
            if dynamics.system.breakpoints is not None:
                # The drift jumps at a breakpoint by itself, so it is read just within the step.
                margin = jnp.minimum(2 * time_resolution(at), length / 2)
                at = at + lax.stop_gradient(jnp.clip(at, t_norm + margin, t_norm + length - margin) - at)
            return factor * dynamics.rate(chip, held, at, y * sizes, noise)

        return field

    def _cut(
        self, chip: ChipConstants, sizes: Array, held: Held, t_norm: Array, length: Array, step: Step, moving: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Whether a switch is crossed within the step, and the place, moment and state at which the step then ends."""
        # The search reaches a blur further, so that a crossing at a stop comes before whatever happens there.
        reach = length + time_resolution(t_norm + length) / 2

        def levels_at(given: tuple, place: Array) -> Array:
            chip, t_norm, reach, step = given
            return self.dynamics.levels(chip, held, t_norm + place * reach, step.at(place) * sizes)

        tolerance = lax.stop_gradient(
            jnp.maximum(time_resolution(t_norm + length) / (8 * reach), 1e-12 if is_double() else 1e-6)
        )
        given = (chip, t_norm, reach, step._replace(error=None))
        crossed, place = first_crossing(self.dynamics, levels_at, given, held.modes, tolerance, moving)  # type: ignore[arg-type]
        end = jnp.where(crossed, t_norm + place * reach, t_norm + length)
        return crossed, place, end, jnp.where(crossed, step.at(place), step.end)
