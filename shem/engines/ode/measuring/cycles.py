"""The cycles of a signal, each from one rise through 0 to the next, recorded from step to step."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from shem.engines.ode.equations.controls import time_resolution
from shem.engines.ode.equations.online import OnlineMeasure, OnlineState, StepView
from shem.measures.reductions import KEPT_FALLS, KEPT_RISES, CycleRecord, Cycles, Tally
from shem.measures.registry import ratio

_SCALARS = ("number", "first", "last", "top", "bottom", "first_swing", "last_swing")
# What has no gradient is packed, since each array of the state is a kernel to compile.
_TRIGGER = ("value", "above", "armed", "lowest", "fall")
_ENVELOPE = ("middle_swing", "middle_end", "late_swing", "rebound")
_TALLIES = ("least", "greatest", "sum", "squares", "changes", "previous")  # each of the period, and of the swing
_PACKS = {"trigger": _TRIGGER, "envelope": _ENVELOPE, "tallies": _TALLIES}


def _packed(state: OnlineState, pack: str) -> Array:
    return jnp.stack([state[name] for name in _PACKS[pack]])


def _unpacked(state: OnlineState) -> OnlineState:
    return state | {name: state[pack][row] for pack, names in _PACKS.items() for row, name in enumerate(names)}


def _extreme(start: Array, step: StepView) -> Array:
    """Return the value at the vertex of the parabola through the step's start, middle and end, or at the nearer end."""
    middle, end = lax.stop_gradient((step.within(step.reach / 2)[0], step.before()[0]))
    bend = lax.stop_gradient(start) + end - 2 * middle
    vertex = ratio(jnp, (lax.stop_gradient(start) - end) * jnp.sign(bend), 2 * abs(bend)).clip(-1, 1)
    return step.within(step.reach * (1 + vertex) / 2)[0]


def _tallied(state: OnlineState, values: Array) -> OnlineState:
    """Return the tallies with one more cycle's period and swing."""
    is_first = state["number"] == 1
    return {
        "least": jnp.where(is_first, values, jnp.minimum(state["least"], values)),
        "greatest": jnp.maximum(state["greatest"], values),
        "sum": state["sum"] + values,
        "squares": state["squares"] + values**2,
        "changes": state["changes"] + jnp.where(is_first, 0, (values - state["previous"]) ** 2),
        "previous": values,
    }


def _closed(state: OnlineState, swing: Array, fall: Array, now: Array, is_late: Array) -> OnlineState:
    """Return what changes when a cycle ends."""
    fixed = lax.stop_gradient(swing)
    tallies = _tallied(state, jnp.stack([now - lax.stop_gradient(state["last"]), fixed]))
    is_middle = state["late_swing"] == 0  # until a cycle has ended in the later half
    envelope = {
        "middle_swing": jnp.where(is_middle, fixed, state["middle_swing"]),
        "middle_end": jnp.where(is_middle, now, state["middle_end"]),
        "late_swing": jnp.where(is_late, jnp.maximum(state["late_swing"], fixed), 0),
        "rebound": jnp.maximum(state["rebound"], ratio(jnp, fixed, tallies["least"][1])),
    }
    return {
        "tallies": _packed(tallies, "tallies"),
        "envelope": _packed(envelope, "envelope"),
        "falls": jnp.where(jnp.arange(KEPT_FALLS) == state["number"] - 1, fall, state["falls"]),
        "first_swing": jnp.where(state["number"] == 1, swing, state["first_swing"]),
        "last_swing": swing,
    }


def _triggered(state: OnlineState, ends: tuple, cycles: Cycles, now: Array) -> tuple[Array, Array]:
    """Return whether a rise counts, before or after any event at the step's end, and the trigger's new state."""
    rises, new = jnp.array(False), dict(state)
    for value, above in ends:
        new["lowest"] = jnp.where(now >= cycles.primed, jnp.minimum(new["lowest"], value), 0)
        new["fall"] = jnp.where((new["above"] > 0) & ~above, now, new["fall"])
        rises |= above & (new["armed"] > 0)
        is_deep = value <= cycles.hysteresis * new["lowest"]
        new["armed"] = (~above & ((new["armed"] > 0) | is_deep)).astype(float)
        new["above"], new["value"] = above.astype(float), value
    return rises & (now + time_resolution(now) >= cycles.since), _packed(new, "trigger")


class OnlineCycles(OnlineMeasure):
    """A crossing ends a step. A rise counts when it is *armed* by a fall below 0, or below the hysteresis.

    Only the first and last rise and the first and last swing have a gradient.
    """

    def conditions(self, value: Array, reduction: Cycles) -> list[Array]:
        return [value >= 0]

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        value, above = terms()
        return dict.fromkeys(_SCALARS, jnp.zeros(())) | {
            "trigger": jnp.array([lax.stop_gradient(value), above, ~above, 0, 0], float),
            "envelope": jnp.zeros(len(_ENVELOPE)),
            "tallies": jnp.zeros((len(_TALLIES), 2)),
            "rises": jnp.zeros(KEPT_RISES),
            "falls": jnp.zeros(KEPT_FALLS),
        }

    def follow(self, state: OnlineState, arguments: Cycles, step: StepView) -> tuple[OnlineState, Array]:
        old = _unpacked(state)
        ends, extreme, end = lax.optimization_barrier(
            ((step.before(), step.after()), _extreme(old["value"], step), step.end)
        )
        now, before, after = lax.stop_gradient(end), ends[0][0], ends[1][0]
        rises, trigger = _triggered(old, lax.stop_gradient(ends), arguments, now)
        top, bottom = old["top"], old["bottom"]
        for value in (extreme, before):
            top, bottom = jnp.where(value > top, value, top), jnp.where(value < bottom, value, bottom)
        rises, trigger, swing = lax.optimization_barrier((rises, trigger, top - bottom))

        number = old["number"]
        closed = _closed(old, swing, trigger[_TRIGGER.index("fall")], now, now >= (1 + arguments.since) / 2)
        return {name: jnp.where(rises & (number > 0), each, old[name]) for name, each in closed.items()} | {
            "trigger": trigger,
            "top": jnp.where(rises | (after > top), after, top),
            "bottom": jnp.where(rises | (after < bottom), after, bottom),
            "number": number + rises,
            "first": jnp.where(rises & (number == 0), end, old["first"]),
            "last": jnp.where(rises, end, old["last"]),
            "rises": jnp.where(rises & (jnp.arange(KEPT_RISES) == number), now, old["rises"]),
        }, jnp.zeros(())

    def result(self, state: OnlineState, arguments: Cycles) -> tuple[CycleRecord, bool]:
        state = _unpacked(state)
        count, units, last = state["number"] - 1, jnp.array([self.span, 1.0]), lax.stop_gradient(state["last"])
        tallies = (
            state["least"] * units,
            state["greatest"] * units,
            ratio(jnp, state["sum"], count) * units,
            ratio(jnp, state["squares"], count) * units**2,
            jnp.sqrt(lax.stop_gradient(ratio(jnp, state["changes"], count - 1))) * units,
        )
        periods, swings = (Tally(*(each[column] for each in tallies)) for column in (0, 1))
        record = CycleRecord(
            state["number"],
            state["first"] * self.span,
            state["last"] * self.span,
            (last - state["rises"][0]) * self.span,
            state["rises"] * self.span,
            state["falls"] * self.span,
            periods,
            swings,
            jnp.stack([state["first_swing"], state["middle_swing"], state["last_swing"]]),
            jnp.stack([state["rises"][1], state["middle_end"], last]) * self.span,
            state["late_swing"],
            state["rebound"],
        )
        return lax.optimization_barrier(record), True
