"""Watches that time a signal: crossings, settling and frequency.

Each has a condition among its terms. That is a switch, so a step ends where it changes, and the step's end has the
derivative of that time. The terms are read before and after any event there, since a reset may undo a crossing at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from shem.engines.ode.equations.controls import time_resolution
from shem.engines.ode.equations.online import Measurement, OnlineMeasure, OnlineState, StepView, measurement, ratio

_LAST_PART = 0.75  # the moment from which the error of a signal that never settles guides training


def _zeros(*names: str) -> OnlineState:
    return dict.fromkeys(names, jnp.zeros(()))


def _both_sides(step_view: StepView) -> list[list[Array]]:
    return [step_view.before(), step_view.after()]


class Crossing(OnlineMeasure):
    """Its arguments are the level, and the number of the crossing."""

    def terms(self, t: Array, x: Any, p: Any, u: Any) -> list[Array]:
        excess = self.signal(t, x, p, u) - self.arguments(p, u)[0]
        return [excess, excess >= 0]

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        excess, above = terms()
        return _zeros("count", "moment") | {"above": above.astype(float), "low": excess, "high": excess}

    def follow(self, memory: OnlineState, arguments: list[Array], step_view: StepView) -> tuple[OnlineState, Array]:
        for excess, above in _both_sides(step_view):
            counts = above & (memory["above"] == 0) & (memory["count"] < arguments[1])
            memory = {
                "count": memory["count"] + counts,
                "moment": jnp.where(counts, step_view.end, memory["moment"]),
                "above": above.astype(float),
                "low": jnp.minimum(memory["low"], excess),
                "high": jnp.maximum(memory["high"], excess),
            }
        return memory, jnp.zeros(())

    def result(self, memory: OnlineState, arguments: list[Array]) -> Measurement:
        count, wanted = memory["count"], arguments[1]
        gap = jnp.maximum(jnp.maximum(memory["low"], -memory["high"]), 0)
        beyond = ratio(memory["moment"] * (wanted - count), count) + jnp.log1p(
            ratio(gap, memory["high"] - memory["low"])
        )
        return measurement(memory["moment"] * self.span, count >= wanted, surrogate=(1 + beyond) * self.span)


class Settling(OnlineMeasure):
    """Its arguments are the final value and the band."""

    def terms(self, t: Array, x: Any, p: Any, u: Any) -> list[Array]:
        final, band = self.arguments(p, u)
        error = self.signal(t, x, p, u) - final
        return [error, (error > band) | (error < -band)]

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return _zeros("moment", "late") | {"outside": terms()[1].astype(float)}

    def follow(self, memory: OnlineState, arguments: list[Array], step_view: StepView) -> tuple[OnlineState, Array]:
        for error, outside in _both_sides(step_view):
            worse = (step_view.end >= _LAST_PART) & ~(abs(error) <= memory["late"])
            memory = {
                "moment": jnp.where(memory["outside"] > 0, step_view.end, memory["moment"]),
                "late": jnp.where(worse, abs(error), memory["late"]),
                "outside": outside.astype(float),
            }
        return memory, jnp.zeros(())

    def result(self, memory: OnlineState, arguments: list[Array]) -> Measurement:
        surrogate = (1 + jnp.log(jnp.maximum(memory["late"] / arguments[1], 1))) * self.span
        settled = (memory["outside"] == 0) & jnp.isfinite(memory["late"])
        return measurement(memory["moment"] * self.span, settled, surrogate)


@dataclass(frozen=True)
class Frequency(OnlineMeasure):
    """Its argument is the signal's mean in the second half of the run.

    Noise crosses that many times on each edge. So with `hysteresis`, a crossing counts only once the signal has gone
    that share of the way from the mean to its lowest value.
    """

    hysteresis: float

    def terms(self, t: Array, x: Any, p: Any, u: Any) -> list[Array]:
        excess = self.signal(t, x, p, u) - self.arguments(p, u)[0]
        return [excess, excess >= 0]

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return _zeros("armed", "count", "first", "last", "low")

    def follow(self, memory: OnlineState, arguments: list[Array], step_view: StepView) -> tuple[OnlineState, Array]:
        watching = step_view.end + time_resolution(step_view.end) >= 0.5
        for excess, above in _both_sides(step_view):
            low = jnp.where(step_view.end >= 0.25, jnp.minimum(memory["low"], excess), 0)
            counts = above & (memory["armed"] > 0) & watching
            memory = {
                "armed": (~above & ((memory["armed"] > 0) | (excess <= self.hysteresis * low))).astype(float),
                "count": memory["count"] + counts,
                "first": jnp.where(counts & (memory["count"] == 0), step_view.end, memory["first"]),
                "last": jnp.where(counts, step_view.end, memory["last"]),
                "low": low,
            }
        return memory, jnp.zeros(())

    def result(self, memory: OnlineState, arguments: list[Array]) -> Measurement:
        periods = memory["count"] - 1
        return measurement(ratio(periods, (memory["last"] - memory["first"]) * self.span), periods >= 1)
