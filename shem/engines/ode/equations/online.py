"""Watches: measures of a whole waveform, kept up from step to step in a few numbers.

A watch reads its *terms* on each step's own interpolant, so it adds no stops. The solver steps onto the corners and
switches of those terms as it does onto the drift's, so a term is smooth within a step, and a crossing ends one. Times
are moments: shares of the run's span.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from shem.engines.ode.equations.controls import time_resolution

OnlineState = dict[str, Array]


class Presence(IntEnum):
    """Whether a measure has occurred. The value of one that is `SURROGATE` still says which way it lies."""

    PRESENT = 0
    SURROGATE = 1
    LOST = 2


class Measurement(NamedTuple):
    value: Array
    presence: Array


def measurement(value: Array, present: Any, surrogate: Any = None) -> Measurement:
    """Its value is always finite, so that it spoils no gradient."""
    value = value if surrogate is None else jnp.where(present, value, surrogate)
    presence = jnp.where(present, Presence.PRESENT, Presence.LOST if surrogate is None else Presence.SURROGATE)
    presence = jnp.where(jnp.isfinite(value), presence, Presence.LOST).astype(jnp.int32)
    return Measurement(jnp.where(presence == Presence.LOST, 1.0, value), presence)


def ratio(top: Array, bottom: Array) -> Array:
    """0 where the `bottom` is not above 0."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


class StepView(NamedTuple):
    """One step as a watch sees it. It runs from `start` to `end`, which are the places 0 and `reach`."""

    start: Array
    end: Array
    length: Array  # from the place 0 to the place 1
    reach: Array
    within: Callable[[Array], list[Array]]  # the terms at a place
    before: Callable[[], list[Array]]  # and at the end, before any event
    after: Callable[[], list[Array]]


@dataclass(frozen=True)
class OnlineMeasure(ABC):
    """`signal` is a function of (t, x, p, u), and `arguments(p, u)` gives a list of numbers."""

    signal: Callable[..., Array]
    arguments: Callable[[Any, Any], list[Array]]
    span: float

    def terms(self, t: Array, x: Any, p: Any, u: Any) -> list[Array]:
        return [self.signal(t, x, p, u)]

    @abstractmethod
    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState: ...

    @abstractmethod
    def follow(self, memory: OnlineState, arguments: list[Array], step_view: StepView) -> tuple[OnlineState, Array]:
        """The memory after a step, and the step's error as a share of the signal's range."""

    @abstractmethod
    def result(self, memory: OnlineState, arguments: list[Array]) -> Measurement: ...


class At(OnlineMeasure):
    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return {"value": jnp.zeros(())}

    def follow(self, memory: OnlineState, arguments: list[Array], step_view: StepView) -> tuple[OnlineState, Array]:
        t_norm = arguments[0] / self.span
        inside = (t_norm >= step_view.start - time_resolution(t_norm)) & (
            t_norm < step_view.end - time_resolution(t_norm)
        )
        place = jnp.where(inside, ratio(t_norm - step_view.start, step_view.length), 0)
        value = jnp.where(inside, step_view.within(place)[0], memory["value"])
        # At the end of a step this holds only until the next, which gives the value its slope in time.
        at_end = abs(t_norm - step_view.end) <= time_resolution(t_norm)
        return {"value": jnp.where(at_end, step_view.after()[0], value)}, jnp.zeros(())

    def result(self, memory: OnlineState, arguments: list[Array]) -> Measurement:
        t_norm = arguments[0] / self.span
        return measurement(memory["value"], (t_norm >= 0) & (t_norm <= 1 + time_resolution(t_norm)))
