"""One attempted step of one chip: to the next stop or crossing at most, and through whatever happens there."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.adaptive import discontinuities
from shem.engines.ode.adaptive.crossing import first_crossing
from shem.engines.ode.adaptive.discontinuities import Logic, just_after
from shem.engines.ode.adaptive.growth import can_guard
from shem.engines.ode.adaptive.timeline import Interval, Progress, Timeline, sooner
from shem.engines.ode.adaptive.turning_points import TurningPoints, is_periodic_in_states
from shem.engines.ode.equations.controls import Controls, is_double, time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics, Noise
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
    """The part of a chip's progress that has no derivative."""

    progress: Progress
    logic: Logic
    stops: Array  # how many breakpoints and crossings it has passed
    imposed: Array  # how many steps were imposed by those, by readouts or by the grid
    status: Array


class Estimate(NamedTuple):
    """The state at the end of the whole step, before any crossing or event, and its local error."""

    end: Array
    error: Array
    measure_error: Array  # the largest of the online measures, as a fraction of its signal's range


class Attempt(NamedTuple):
    """What a step yields apart from what has a derivative."""

    discrete: Discrete
    length: Array
    shortened: Array  # whether anything but the error has set that length
    read: Array  # whether it ends on a readout
    jacobian: Array | None  # at the end of an implicit step whose growth can be guarded


class _Extent(NamedTuple):
    """Where a step really ends: at the first turning point or crossing of a switch, or else at a `theta` of 1."""

    crossed: Array
    theta: Array
    t_norm: Array
    y: Array


def _at_least_zero(length: Array) -> Array:
    """Return max(`length`, 0), with the derivative of `length`.

    Rounding may have passed a stop already, and a step of no length still moves with that stop.
    """
    return length - lax.stop_gradient(jnp.minimum(length, 0))


def _pattern(count: int) -> Array:
    """Return a factor near 1 or -1 for the change of each state. They vary, lest the changes cancel."""
    generator = np.random.default_rng(0)
    return jnp.asarray(generator.uniform(0.5, 1, count) * generator.choice([-1, 1], count), float)


def _uncertainty(step: Step) -> Array:
    """Return a change of the states that is a few times their error."""
    error = 4 * sum(abs(each) for each in (step.error, step.error_between) if each is not None)
    return lax.stop_gradient((error + 64 * jnp.finfo(step.end.dtype).eps * abs(step.end)) * _pattern(len(step.start)))


class Stepping:
    """The steps of one `method` on one system. Times and lengths are normalised."""

    def __init__(self, dynamics: Dynamics, method: Method) -> None:
        self.dynamics, self.method = dynamics, method
        self.timeline = Timeline(dynamics, method.adaptive)
        self._step = stepper(method, dynamics)
        self._turning_points = TurningPoints(dynamics)
        self._tops = TurningPoints(dynamics, in_drift=True)
        self.may_alias = is_periodic_in_states(dynamics.formulas[0].traced)

    def begin(self, chip: ChipConstants, controls: Controls) -> tuple[Smooth, Discrete]:
        """Return a chip's progress at time 0."""
        y, logic, status = discontinuities.begin(self.dynamics, chip, controls.sizes)
        zero, none = jnp.zeros(()), jnp.int32(0)
        online_states = [
            measure.begin(partial(self.dynamics.terms, number, chip, just_after(zero), zero, y * controls.sizes))
            for number, measure in enumerate(self.dynamics.online_measures)
        ]
        smooth = Smooth(zero, y, Interval(zero, zero), online_states)
        return smooth, Discrete(Progress(none, none, zero, none), logic, none, none, status)

    def rounding_of_rates(self, sizes: Array, chip: ChipConstants, y: Array, modes: Array) -> Array:
        """Return by how much the others' rounding errors move the rate of each state that is 0 at the start, `y`."""
        zero = jnp.zeros(())
        held, moved = just_after(zero)._replace(modes=modes), y * (1 + 8 * jnp.finfo(y.dtype).eps * _pattern(len(y)))
        rates = jax.vmap(lambda y: self.dynamics.rate(chip, held, zero, y * sizes))(jnp.stack([y, moved]))
        change = abs(rates[1] - rates[0]) / sizes
        return jnp.where((y == 0) & jnp.isfinite(change), change, 0)

    def attempt(
        self,
        controls: Controls,
        strengths: Array,
        chip: ChipConstants,
        smooth: Smooth,
        discrete: Discrete,
        proposal: Array,
        active: Array,
    ) -> tuple[tuple[Smooth, Estimate], Attempt]:
        """Try a step no longer than `proposal`. Unless it is `active`, it has no length, and so stays finite."""
        dynamics, timeline, sizes = self.dynamics, self.timeline, controls.sizes
        t_norm, y, interval, online_states = smooth
        progress, logic = discrete.progress, discrete.logic

        # Choose the step's length: towards the next stop, or on a grid to the end of the interval.
        moving = active & ~discontinuities.overdue(chip, t_norm, logic)
        t_grid_break, t_break = timeline.next_breakpoints(chip, t_norm)
        readout = timeline.next_readout(controls, progress)
        goal = stop = sooner(t_break, readout)
        noise = None
        if timeline.gridded:
            new_interval = moving & (t_norm + time_resolution(t_norm) >= interval.end)
            following = timeline.next_interval(
                chip, controls, progress, t_norm, t_grid_break, logic.modes, new_interval
            )
            interval = jax.tree.map(partial(jnp.where, new_interval), following, interval)
            progress = progress._replace(intervals=progress.intervals + new_interval)
            piece = timeline.piece(controls, interval, t_norm)
            goal = sooner(t_break, piece.end) if timeline.has_stops_off_grid else piece.end
            if timeline.noisy:
                noise = Noise(strengths, timeline.wiener_rate(chip, controls, progress, interval, piece))
        way = jnp.where(moving, _at_least_zero(goal - t_norm), 0)
        proposal = jnp.minimum(proposal, controls.longest)
        length, shortened = self._length(chip, t_norm, way, proposal, logic.modes, moving)

        # Take it with the sources and switches held, and cut it short at the first turning point or crossing.
        held = Held(lax.stop_gradient(t_norm + jnp.maximum(length / 2, time_resolution(t_norm))), logic.modes)
        if self._tops and self.method.adaptive:
            share = self._share_to_top(*lax.stop_gradient((chip, sizes, held, t_norm, length, noise, y)), moving)
            length, shortened = share * length, shortened | (share < 1)
        step = self._step(self._field(chip, sizes, held, t_norm, length, noise), y)
        extent = self._extent(chip, sizes, held, t_norm, length, step, moving)
        crossed, _, end, y = extent

        # Pass through whatever happens at its end.
        at_break = end + time_resolution(end) >= t_break
        status = jnp.where(jnp.isfinite(y).all(), 0, status_of(Cause.NOT_FINITE))
        if dynamics.jumps:
            jumped = active & (status == 0) & (crossed | at_break | ~moving)
            y, logic, failure = discontinuities.jump(dynamics, chip, sizes, end, y, logic, jumped)
            status = discontinuities.first_failure(status, failure)

        def view(number: int) -> StepView:
            terms = partial(dynamics.terms, number, chip)

            def displaced(theta: Array) -> list[Array]:
                at = t_norm + theta * length
                point = (chip, held, at + time_resolution(at), (step.at(theta) + _uncertainty(step)) * sizes)
                return dynamics.terms(number, *lax.stop_gradient(point))

            return StepView(
                *(t_norm, end, length, extent.theta),
                within=lambda theta: terms(held, t_norm + theta * length, step.at(theta) * sizes),
                before=lambda: terms(held._replace(modes=None), end, step.at(extent.theta) * sizes),
                after=lambda: terms(just_after(end), end, y * sizes),
                displaced=displaced,
            )

        online_states, measure_error = self._follow_measures(chip, online_states, view, t_norm, length)
        estimate = Estimate(step.end, jnp.zeros_like(y) if step.error is None else step.error, measure_error)
        # After a crossing the time moves with the design, so a step of no length leads on to the readout.
        read = moving & ~crossed & ~logic.pending & (stop == readout) & (end + time_resolution(end) >= readout)
        at_grid_break = end + time_resolution(end) >= t_grid_break
        progress = Progress(
            readouts=progress.readouts + read,
            breakpoints=progress.breakpoints + at_grid_break,
            last_breakpoint=jnp.where(at_grid_break, lax.stop_gradient(end), progress.last_breakpoint),
            intervals=jnp.where(at_grid_break, 0, progress.intervals),
        )
        stops = discrete.stops + (crossed | at_break)
        on_grid = moving & (end + time_resolution(end) >= goal) & timeline.gridded
        imposed = discrete.imposed + (crossed | at_break | on_grid | read)
        after = Discrete(progress, logic, stops, imposed, jnp.asarray(status, jnp.int32))
        attempt = Attempt(
            after, lax.stop_gradient(length), shortened, read, step.jacobian if can_guard(dynamics) else None
        )
        return (Smooth(end, y, interval, online_states), estimate), attempt

    def _follow_measures(
        self,
        chip: ChipConstants,
        states: list[OnlineState],
        view: Callable[[int], StepView],
        start: Array,
        length: Array,
    ) -> tuple[list[OnlineState], Array]:
        """Return each online measure's state after the step, and the largest of their errors."""
        followed = [
            measure.follow(states[number], chip.measure_arguments[number], view(number))
            for number, measure in enumerate(self.dynamics.online_measures)
        ]
        errors = jnp.stack([jnp.zeros(()), *(error for _, error in followed)])
        # A signal such as t**5 looks the same at every scale, so very short steps would not lessen its error.
        reducible = (length > 1e-4 * start + 1e-9) & jnp.isfinite(errors)
        return [state for state, _ in followed], lax.stop_gradient(jnp.where(reducible, errors, 0).max())

    def _length(
        self, chip: ChipConstants, t_norm: Array, way: Array, proposal: Array, modes: Array, moving: Array
    ) -> tuple[Array, Array]:
        """Return how much of the `way` to its goal the step covers, and whether that is less than proposed."""
        remaining, fraction = lax.stop_gradient(way), jnp.ones(())
        if self.method.adaptive:
            # Two equal steps are better than a full one and a sliver.
            part = jnp.minimum(proposal / jnp.maximum(remaining, proposal), 0.5)
            fraction = jnp.where(remaining <= 1.01 * proposal, 1, part)
        fraction *= self.timeline.step_limits.allowed(chip, t_norm, fraction * remaining, modes, moving).fraction
        return fraction * way, fraction * remaining < 0.99 * proposal

    def _field(
        self, chip: ChipConstants, sizes: Array, held: Held, t_norm: Array, length: Array, noise: Noise | None
    ) -> Field:
        """Return dy / dtheta, as a function of theta and y. A balance is not scaled by the step's length."""
        dynamics = self.dynamics
        factor = (jnp.where(dynamics.balanced, 1, length) if dynamics.balanced.any() else length) / sizes

        def field(theta: Array | float, y: Array) -> Array:
            at = t_norm + theta * length
            if dynamics.system.breakpoints is not None:
                # The drift jumps at a breakpoint by itself, so it is read just within the step.
                margin = jnp.minimum(2 * time_resolution(at), length / 2)
                at = at + lax.stop_gradient(jnp.clip(at, t_norm + margin, t_norm + length - margin) - at)
            return factor * dynamics.rate(chip, held, at, y * sizes, noise)

        return field

    def _share_to_top(
        self,
        chip: ChipConstants,
        sizes: Array,
        held: Held,
        t_norm: Array,
        length: Array,
        noise: Noise | None,
        y: Array,
        moving: Array,
    ) -> Array:
        """Return the share of a step that comes before the top of a bump in the drift, which a trial step shows."""
        trial = self._step(self._field(chip, sizes, held, t_norm, length, noise), y)

        def read(_: None, theta: Array) -> Array:
            return self._tops.read(chip, held, t_norm + theta * length, trial.at(theta) * sizes)

        resolution = time_resolution(t_norm + length)
        least = 4 * resolution / jnp.maximum(length, 4 * resolution)
        displaced = self._tops.read(chip, held, t_norm, (trial.start + _uncertainty(trial)) * sizes)
        tolerance = jnp.maximum(least / 8, 1e-12 if is_double() else 1e-6)
        theta = self._tops.first(read, None, displaced, tolerance, moving)[1]
        return lax.stop_gradient(jnp.where(jnp.isfinite(theta), jnp.clip(theta, least, 1), 1))

    def _extent(
        self, chip: ChipConstants, sizes: Array, held: Held, t_norm: Array, length: Array, step: Step, moving: Array
    ) -> _Extent:
        """Return where the step ends."""
        dynamics, turning_points = self.dynamics, self._turning_points
        cut, theta = jnp.array(False), jnp.ones(())
        if not (dynamics.switches or turning_points):
            return _Extent(cut, theta, t_norm + length, step.end)
        # The search reaches a rounding error further, so that a crossing at a stop comes before what happens there.
        reach = length + time_resolution(t_norm + length) / 2
        tolerance = lax.stop_gradient(
            jnp.maximum(time_resolution(t_norm + length) / (8 * reach), 1e-12 if is_double() else 1e-6)
        )
        given = (chip, t_norm, reach, step._replace(error=None, error_between=None, jacobian=None))

        def along(read: Callable[..., Array], given: tuple, theta: Array) -> Array:
            chip, t_norm, reach, step = given
            return read(chip, held, t_norm + theta * reach, step.at(theta) * sizes)

        if turning_points:
            displaced = turning_points.read(
                *lax.stop_gradient((chip, held, t_norm, (step.start + _uncertainty(step)) * sizes))
            )
            cut, theta = turning_points.first(partial(along, turning_points.read), given, displaced, tolerance, moving)
        if dynamics.switches:

            def levels_at(part: tuple, fraction: Array) -> Array:
                given, theta = part
                return along(dynamics.levels, given, fraction * theta)

            assert held.modes is not None
            finest = jnp.minimum(tolerance / lax.stop_gradient(theta), jnp.maximum(tolerance, 0.25))
            crossed, fraction = first_crossing(dynamics, levels_at, (given, theta), held.modes, finest, moving)
            cut, theta = cut | crossed, theta * fraction
        end = jnp.where(cut, t_norm + theta * reach, t_norm + length)
        return _Extent(cut, theta, end, jnp.where(cut, step.at(theta), step.end))
