"""Online measures: reductions of a whole waveform, updated from step to step in a few numbers.

An online measure reads its *terms* on each step's own interpolant, so it adds no stops. The solver steps onto the
breakpoints and switches of those terms as it does onto the drift's, so a term is smooth within a step, and a crossing
ends one. Times within a run are normalised to its span.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from shem.measures.reductions import Reduction
from shem.measures.registry import Reading, Value

OnlineState = dict[str, Array]


class Presence(IntEnum):
    """Whether a measure has occurred. The value of one that is `SURROGATE` still says which way it lies."""

    PRESENT = 0
    SURROGATE = 1
    LOST = 2


class Measurement(NamedTuple):
    value: Array
    presence: Array
    caution: Array | None = None


def measurement(reading: Reading, valid: Value = True) -> Measurement:
    """Return a reading's value and presence. The value is always finite, so that it spoils no gradient."""
    value, present, surrogate, caution = reading
    value = value if surrogate is None else jnp.where(present, value, surrogate)
    presence = jnp.where(present, Presence.PRESENT, Presence.LOST if surrogate is None else Presence.SURROGATE)
    presence = jnp.where(valid & jnp.isfinite(value), presence, Presence.LOST).astype(jnp.int32)
    caution = None if caution is None else jnp.asarray(caution, jnp.int32)
    return Measurement(jnp.where(presence == Presence.LOST, 1.0, value), presence, caution)


class StepView(NamedTuple):
    """One step as an online measure sees it. It runs from `start`, where theta is 0, to `end`, where it is `reach`."""

    start: Array
    end: Array
    length: Array  # from theta = 0 to theta = 1
    reach: Array
    within: Callable[[Array], list[Array]]  # the terms at a theta
    before: Callable[[], list[Array]]  # and at the end, before any event
    after: Callable[[], list[Array]]
    displaced: Callable[[Array], list[Array]]  # at a theta, with the states moved by a few times their error


@dataclass(frozen=True)
class OnlineMeasure(ABC):
    """One reduction of `signal(t, x, p, u)`. `reduction(p, u)` states it for a chip. A spectrum has `bins`."""

    signal: Callable[..., Array]
    reduction: Callable[[PyTree, PyTree], Reduction]
    span: float
    bins: int = 0

    def arguments(self, p: PyTree, u: PyTree) -> PyTree:
        """Return the reduction's numbers as arrays, under their own names."""
        numbers = self.reduction(p, u)._replace(of=None)  # type: ignore[arg-type]
        return jax.tree.map(lambda number: jnp.asarray(number, float), numbers)

    def terms(self, t: Array, x: PyTree, p: PyTree, u: PyTree) -> list[Array]:
        """Return the value that is reduced, and then the conditions at whose changes a step must end."""
        reduction = self.reduction(p, u)
        value = jnp.asarray(reduction.of(t, self.signal(t, x, p, u)), float)
        return [value, *self.conditions(value, reduction)]

    def conditions(self, value: Array, reduction: PyTree) -> list[Array]:
        return []

    @abstractmethod
    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState: ...

    @abstractmethod
    def follow(self, state: OnlineState, arguments: PyTree, step: StepView) -> tuple[OnlineState, Array]:
        """Return the state after a step, and the step's error as a share of the signal's range."""

    @abstractmethod
    def result(self, state: OnlineState, arguments: PyTree) -> tuple[Value, Value]:
        """Return what the reduction gives, and whether that is valid."""
