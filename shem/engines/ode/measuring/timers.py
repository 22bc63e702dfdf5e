"""Watches that time a signal: crossings, settling and frequency.

Each has a condition among its terms. That is a switch, so a step ends where it changes, and the step's end has the
derivative of that time. The terms are read before and after any event there, since a reset may undo a crossing at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from shem.engines.ode.equations.controls import blur
from shem.engines.ode.equations.online import Memory, Passage, Reading, Watch, ratio, reading

_LAST_PART = 0.75  # the moment from which the error of a signal that never settles guides training


def _zeros(*names: str) -> Memory:
    return dict.fromkeys(names, jnp.zeros(()))


def _both_sides(passage: Passage) -> list[list[Array]]:
    return [passage.before(), passage.after()]


class Crossing(Watch):
    """Its arguments are the level, and the number of the crossing."""

    def terms(self, t: Array, x: Any, p: Any, u: Any) -> list[Array]:
        excess = self.signal(t, x, p, u) - self.arguments(p, u)[0]
        return [excess, excess >= 0]

    def begin(self, terms: Callable[[], list[Array]]) -> Memory:
        excess, above = terms()
        return _zeros("count", "moment") | {"above": above.astype(float), "low": excess, "high": excess}

    def follow(self, memory: Memory, arguments: list[Array], passage: Passage) -> tuple[Memory, Array]:
        for excess, above in _both_sides(passage):
            counts = above & (memory["above"] == 0) & (memory["count"] < arguments[1])
            memory = {
                "count": memory["count"] + counts,
                "moment": jnp.where(counts, passage.end, memory["moment"]),
                "above": above.astype(float),
                "low": jnp.minimum(memory["low"], excess),
                "high": jnp.maximum(memory["high"], excess),
            }
        return memory, jnp.zeros(())

    def result(self, memory: Memory, arguments: list[Array]) -> Reading:
        count, wanted = memory["count"], arguments[1]
        gap = jnp.maximum(jnp.maximum(memory["low"], -memory["high"]), 0)
        beyond = ratio(memory["moment"] * (wanted - count), count) + jnp.log1p(
            ratio(gap, memory["high"] - memory["low"])
        )
        return reading(memory["moment"] * self.span, count >= wanted, guide=(1 + beyond) * self.span)


class Settling(Watch):
    """Its arguments are the final value and the band."""

    def terms(self, t: Array, x: Any, p: Any, u: Any) -> list[Array]:
        final, band = self.arguments(p, u)
        error = self.signal(t, x, p, u) - final
        return [error, (error > band) | (error < -band)]

    def begin(self, terms: Callable[[], list[Array]]) -> Memory:
        return _zeros("moment", "late") | {"outside": terms()[1].astype(float)}

    def follow(self, memory: Memory, arguments: list[Array], passage: Passage) -> tuple[Memory, Array]:
        for error, outside in _both_sides(passage):
            worse = (passage.end >= _LAST_PART) & ~(abs(error) <= memory["late"])
            memory = {
                "moment": jnp.where(memory["outside"] > 0, passage.end, memory["moment"]),
                "late": jnp.where(worse, abs(error), memory["late"]),
                "outside": outside.astype(float),
            }
        return memory, jnp.zeros(())

    def result(self, memory: Memory, arguments: list[Array]) -> Reading:
        guide = (1 + jnp.log(jnp.maximum(memory["late"] / arguments[1], 1))) * self.span
        settled = (memory["outside"] == 0) & jnp.isfinite(memory["late"])
        return reading(memory["moment"] * self.span, settled, guide)


@dataclass(frozen=True)
class Frequency(Watch):
    """Its argument is the signal's mean in the second half of the run.

    Noise crosses that many times on each edge. So with `hysteresis`, a crossing counts only once the signal has gone
    that share of the way from the mean to its lowest value.
    """

    hysteresis: float

    def terms(self, t: Array, x: Any, p: Any, u: Any) -> list[Array]:
        excess = self.signal(t, x, p, u) - self.arguments(p, u)[0]
        return [excess, excess >= 0]

    def begin(self, terms: Callable[[], list[Array]]) -> Memory:
        return _zeros("armed", "count", "first", "last", "low")

    def follow(self, memory: Memory, arguments: list[Array], passage: Passage) -> tuple[Memory, Array]:
        watching = passage.end + blur(passage.end) >= 0.5
        for excess, above in _both_sides(passage):
            low = jnp.where(passage.end >= 0.25, jnp.minimum(memory["low"], excess), 0)
            counts = above & (memory["armed"] > 0) & watching
            memory = {
                "armed": (~above & ((memory["armed"] > 0) | (excess <= self.hysteresis * low))).astype(float),
                "count": memory["count"] + counts,
                "first": jnp.where(counts & (memory["count"] == 0), passage.end, memory["first"]),
                "last": jnp.where(counts, passage.end, memory["last"]),
                "low": low,
            }
        return memory, jnp.zeros(())

    def result(self, memory: Memory, arguments: list[Array]) -> Reading:
        periods = memory["count"] - 1
        return reading(ratio(periods, (memory["last"] - memory["first"]) * self.span), periods >= 1)
