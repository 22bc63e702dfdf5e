"""Online measures that time a signal: its crossings, and its last excursion from a band.

Each has a condition among its terms. That is a switch, so a step ends where it changes, and the step's end has the
derivative of that time. The terms are read before and after any event there, since a reset may undo a crossing at once.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from shem.engines.ode.equations.online import OnlineMeasure, OnlineState, StepView
from shem.measures.reductions import Crossings, Excursion, LastExcursion, Rises


def _zeros(*names: str) -> OnlineState:
    return dict.fromkeys(names, jnp.zeros(()))


class OnlineCrossings(OnlineMeasure):
    """Counts a rise when it is *armed* by a fall below 0."""

    def conditions(self, value: Array, reduction: Crossings) -> list[Array]:
        return [value >= 0]

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        value, above = terms()
        return _zeros("number", "first", "last") | {"armed": (~above).astype(float), "low": value, "high": value}

    def follow(self, state: OnlineState, arguments: Crossings, step: StepView) -> tuple[OnlineState, Array]:
        for value, above in (step.before(), step.after()):
            counts = above & (state["armed"] > 0) & (state["number"] < arguments.most)
            state = {
                "armed": (~above).astype(float),
                "number": state["number"] + counts,
                "first": jnp.where(counts & (state["number"] == 0), step.end, state["first"]),
                "last": jnp.where(counts, step.end, state["last"]),
                "low": jnp.minimum(state["low"], value),
                "high": jnp.maximum(state["high"], value),
            }
        return state, jnp.zeros(())

    def result(self, state: OnlineState, arguments: Crossings) -> tuple[Rises, bool]:
        first, last = state["first"] * self.span, state["last"] * self.span
        return Rises(state["number"], first, last, state["low"], state["high"]), True


class OnlineExcursion(OnlineMeasure):
    def conditions(self, value: Array, reduction: LastExcursion) -> list[Array]:
        return [(value > reduction.band) | (value < -reduction.band)]

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        _, outside = terms()
        return _zeros("end", "error") | {"outside": outside.astype(float)}

    def follow(self, state: OnlineState, arguments: LastExcursion, step: StepView) -> tuple[OnlineState, Array]:
        for value, outside in (step.before(), step.after()):
            worse = (step.end >= arguments.since) & ~(abs(value) <= state["error"])
            state = {
                "end": jnp.where(state["outside"] > 0, step.end, state["end"]),
                "error": jnp.where(worse, abs(value), state["error"]),
                "outside": outside.astype(float),
            }
        return state, jnp.zeros(())

    def result(self, state: OnlineState, arguments: LastExcursion) -> tuple[Excursion, Array]:
        return Excursion(state["end"] * self.span, state["outside"] == 0, state["error"]), jnp.isfinite(state["error"])
