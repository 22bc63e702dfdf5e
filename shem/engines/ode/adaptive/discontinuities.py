"""What happens between two steps: switches change their modes, events fire, and balances are restored."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from shem.engines.ode.equations.controls import is_double, time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics
from shem.engines.ode.equations.formula import Held
from shem.engines.ode.equations.operating_point import OperatingPoint
from shem.engines.ode.equations.status import Cause, status_of
from shem.engines.ode.equations.ties import at_tick
from shem.engines.ode.linalg import newton
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.model.sources import breakpoints_passed

_MOST_FLIPS = 8  # of one switch, within an instant


class Logic(NamedTuple):
    """The state of a chip's switches, events and clocks."""

    modes: Array  # of the switches
    conditions: list[Array]  # of the events that have one
    due: list[Array]  # where they have become true, and their event has yet to fire
    ticks: list[Array]  # how many of each clock have been served
    flips: Array  # of each switch, since the `instant`
    instant: Array  # the normalised time from which flips are counted
    last_event: Array  # the number of the last that fired within that instant, or -1

    @property
    def pending(self) -> Array:
        """Whether any event is due."""
        return jnp.stack([each.any() for each in self.due]).any() if self.due else jnp.array(False)


def first_failure(*statuses: Array) -> Array:
    """Return the first status that is not 0, or else 0."""
    found = statuses[-1]
    for status in statuses[-2::-1]:
        found = jnp.where(status != 0, status, found)
    return jnp.asarray(found, jnp.int32)


def just_after(t_norm: Array) -> Held:
    """Hold the sources as they are just after `t_norm`, and let the switches follow their levels."""
    return Held(lax.stop_gradient(t_norm) + time_resolution(t_norm), None)


def _balance(
    dynamics: Dynamics, chip: ChipConstants, sizes: Array, t_norm: Array, y: Array, jumped: Array
) -> tuple[Array, Array]:
    """Return the state with its balances restored, and the status."""
    if not dynamics.balanced.any():
        return y, jnp.int32(0)

    def equations(given: tuple, y: Array) -> Array:
        chip, t_norm = given
        return dynamics.rate(chip, just_after(t_norm), t_norm, y * sizes) / sizes

    root = newton.solve(equations, (chip, t_norm), y, dynamics.balanced, jumped)
    cause = jnp.where(root.flat, status_of(Cause.BALANCE_UNDECIDED, root.worst), 0)
    return root.state, jnp.where(root.found, cause, status_of(Cause.NO_BALANCE, root.worst)).astype(jnp.int32)


def _read_logic(dynamics: Dynamics, chip: ChipConstants, t_norm: Array, x: Array) -> tuple[Array, list[Array]]:
    """Return the modes, and the events' conditions."""
    chip, t_norm, x = lax.stop_gradient((chip, t_norm, x))
    modes = lax.optimization_barrier(dynamics.modes(dynamics.levels(chip, just_after(t_norm), t_norm, x)))
    return modes, dynamics.conditions(chip, just_after(t_norm)._replace(modes=modes), t_norm, x)


def _update_logic(dynamics: Dynamics, chip: ChipConstants, t_norm: Array, x: Array, logic: Logic) -> Logic:
    """Return the logic for this state. An event becomes due where its condition has become true."""
    modes, conditions = _read_logic(dynamics, chip, t_norm, x)
    due = [old | (now & ~before) for old, now, before in zip(logic.due, conditions, logic.conditions, strict=True)]
    return logic._replace(modes=modes, conditions=conditions, due=due, flips=logic.flips + (modes != logic.modes))


def begin(dynamics: Dynamics, chip: ChipConstants, sizes: Array) -> tuple[Array, Logic, Array]:
    """Return the state at time 0 in units of its `sizes`, the logic, and the status."""
    system, zero, always = dynamics.system, jnp.zeros(()), jnp.array(True)
    y = dynamics.vector(with_safe_derivatives(system.initial, chip.p, chip.u)) / sizes
    status = jnp.where(jnp.isfinite(y).all(), 0, status_of(Cause.NOT_FINITE))
    unsolved = unbalanced = jnp.int32(0)
    if system.start == "steady":
        root = OperatingPoint(system, chip.p, chip.u, sizes).solve()
        y, unsolved = root.state, jnp.where(root.found, 0, status_of(Cause.NO_OPERATING_POINT, root.worst))
    # The balances of an operating point have to follow a step at time 0.
    if system.start != "steady" or dynamics.formulas[0].has_sources or dynamics.formulas[0].timed().any():
        y, unbalanced = _balance(dynamics, chip, sizes, zero, y, always)
    periods = [(each.period > 0).all() for each in (*chip.sources, *chip.clocks) if each.period is not None]
    bad_period = jnp.where(jnp.stack(periods).all() if periods else True, 0, status_of(Cause.BAD_PERIOD))
    modes, conditions = _read_logic(dynamics, chip, zero, y * sizes)
    logic = Logic(
        modes=modes,
        conditions=conditions,
        due=[jnp.zeros_like(each) for each in conditions],
        ticks=[breakpoints_passed(-time_resolution(zero), *lax.stop_gradient(clock)) for clock in chip.clocks],
        flips=jnp.zeros(dynamics.switches, jnp.int32),
        instant=zero,
        last_event=jnp.int32(-1),
    )
    return y, logic, first_failure(status, bad_period, unsolved, unbalanced)


def overdue(chip: ChipConstants, t_norm: Array, logic: Logic) -> Array:
    """Return whether an event is waiting at `t_norm`, as one does that another has set off, or a clock at time 0."""
    waiting = logic.pending
    for ticks, passed in zip(logic.ticks, _ticks(chip, t_norm), strict=True):
        waiting |= passed > ticks
    return waiting


def _ticks(chip: ChipConstants, t_norm: Array) -> list[Array]:
    return [breakpoints_passed(just_after(t_norm).anchor, *lax.stop_gradient(clock)) for clock in chip.clocks]


def _fire(dynamics: Dynamics, chip: ChipConstants, t_norm: Array, x: Array, logic: Logic) -> tuple[Array, Logic]:
    """Apply the resets of the events that are due, in their order."""
    ticks = _ticks(chip, t_norm)
    by_condition = iter(logic.due)
    by_clock = iter([now > before for now, before in zip(ticks, logic.ticks, strict=True)])
    state, last = dynamics.tree(x), logic.last_event
    # A reset sees a source as it is just after the event.
    t = (t_norm + time_resolution(t_norm)) * dynamics.span
    for number, event in enumerate(dynamics.system.events):
        fired = next(by_clock if event.when is None else by_condition)
        reset = partial(dynamics.system.after, event, fired)
        if event.when is None:
            state = at_tick(reset, t, 3 * time_resolution(t_norm) * dynamics.span, state, chip.p, chip.u)
        else:
            state = with_safe_derivatives(reset, t, state, chip.p, chip.u, fixed=2)
        last = jnp.where(fired.any(), jnp.int32(number), last)
    done = logic._replace(due=[jnp.zeros_like(each) for each in logic.due], ticks=ticks, last_event=last)
    return dynamics.vector(state), done


def jump(
    dynamics: Dynamics, chip: ChipConstants, sizes: Array, t_norm: Array, y: Array, logic: Logic, jumped: Array
) -> tuple[Array, Logic, Array]:
    """Return the state, the logic and the status after a step that ends at `t_norm`.

    `jumped` says whether it ends on a breakpoint or a crossing, where the balances have to be solved again.
    """
    now = lax.stop_gradient(t_norm)
    later = now - logic.instant > (1e-10 if is_double() else 4e-6)
    logic = logic._replace(
        flips=jnp.where(later, 0, logic.flips),
        instant=jnp.where(later, now, logic.instant),
        last_event=jnp.where(later, -1, logic.last_event),
    )
    y, status = _balance(dynamics, chip, sizes, t_norm, y, jumped)
    logic = _update_logic(dynamics, chip, t_norm, y * sizes, logic)
    if dynamics.system.events:
        before = y * sizes
        after, logic = _fire(dynamics, chip, t_norm, before, logic)
        y, unsolved = _balance(dynamics, chip, sizes, t_norm, after / sizes, jumped)
        logic, status = _update_logic(dynamics, chip, t_norm, y * sizes, logic), first_failure(status, unsolved)
    if dynamics.switches:
        pile_up = status_of(Cause.EVENTS_PILE_UP, logic.last_event)
        cause = jnp.where(logic.last_event >= 0, pile_up, status_of(Cause.SWITCH_CHATTERS))
        status = first_failure(status, jnp.where(logic.flips.max() > _MOST_FLIPS, cause, 0))
    return y, logic, status
