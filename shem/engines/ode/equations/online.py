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

from shem.engines.ode.equations.controls import blur

Memory = dict[str, Array]


class Presence(IntEnum):
    """Whether a measure has occurred. The value of one that is `GUIDED` still says which way it lies."""

    PRESENT = 0
    GUIDED = 1
    LOST = 2


class Reading(NamedTuple):
    value: Array
    presence: Array


def reading(value: Array, present: Any, guide: Any = None) -> Reading:
    """Its value is always finite, so that it spoils no gradient."""
    value = value if guide is None else jnp.where(present, value, guide)
    presence = jnp.where(present, Presence.PRESENT, Presence.LOST if guide is None else Presence.GUIDED)
    presence = jnp.where(jnp.isfinite(value), presence, Presence.LOST).astype(jnp.int32)
    return Reading(jnp.where(presence == Presence.LOST, 1.0, value), presence)


def ratio(top: Array, bottom: Array) -> Array:
    """0 where the `bottom` is not above 0."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


class Passage(NamedTuple):
    """One step as a watch sees it. It runs from `start` to `end`, which are the places 0 and `reach`."""

    start: Array
    end: Array
    length: Array  # from the place 0 to the place 1
    reach: Array
    within: Callable[[Array], list[Array]]  # the terms at a place
    before: Callable[[], list[Array]]  # and at the end, before any event
    after: Callable[[], list[Array]]


@dataclass(frozen=True)
class Watch(ABC):
    """`signal` is a function of (t, x, p, u), and `arguments(p, u)` gives a list of numbers."""

    signal: Callable[..., Array]
    arguments: Callable[[Any, Any], list[Array]]
    span: float

    def terms(self, t: Array, x: Any, p: Any, u: Any) -> list[Array]:
        return [self.signal(t, x, p, u)]

    @abstractmethod
    def begin(self, terms: Callable[[], list[Array]]) -> Memory: ...

    @abstractmethod
    def follow(self, memory: Memory, arguments: list[Array], passage: Passage) -> tuple[Memory, Array]:
        """The memory after a step, and the step's error as a share of the signal's range."""

    @abstractmethod
    def result(self, memory: Memory, arguments: list[Array]) -> Reading: ...


class At(Watch):
    def begin(self, terms: Callable[[], list[Array]]) -> Memory:
        return {"value": jnp.zeros(())}

    def follow(self, memory: Memory, arguments: list[Array], passage: Passage) -> tuple[Memory, Array]:
        moment = arguments[0] / self.span
        inside = (moment >= passage.start - blur(moment)) & (moment < passage.end - blur(moment))
        place = jnp.where(inside, ratio(moment - passage.start, passage.length), 0)
        value = jnp.where(inside, passage.within(place)[0], memory["value"])
        # At the end of a step this holds only until the next, which gives the value its slope in time.
        at_end = abs(moment - passage.end) <= blur(moment)
        return {"value": jnp.where(at_end, passage.after()[0], value)}, jnp.zeros(())

    def result(self, memory: Memory, arguments: list[Array]) -> Reading:
        moment = arguments[0] / self.span
        return reading(memory["value"], (moment >= 0) & (moment <= 1 + blur(moment)))
