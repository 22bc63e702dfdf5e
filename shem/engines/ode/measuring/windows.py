"""Watches of a window of time: integrals and peaks. Their arguments are the window's two ends.

Each samples the part of a step that lies in its window at the five nodes of Lobatto's rule, which is exact to degree 7.
Three of those are the nodes of Simpson's rule, and the difference between the two rules is the error that limits the
step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.equations.controls import time_resolution
from shem.engines.ode.equations.online import Measurement, OnlineMeasure, OnlineState, StepView, measurement, ratio

_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_LOBATTO = np.array([9, 49, 64, 49, 9]) / 180
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_NODES))
_GRID = np.linspace(0, 1, 9)
_NEWTON_ROUNDS = 3
_FLAT = 1e-4  # of the whole run's swing: less is the solver's own ripple


def _weighted(weights: np.ndarray, samples: Array) -> Array:
    return (jnp.asarray(weights, samples.dtype) * samples).sum(-1)


class _Part(NamedTuple):
    """The part of a step that lies in the window."""

    first: Array  # place
    last: Array
    width: Array  # as a share of the span
    samples: Array

    @classmethod
    def of(cls, step_view: StepView, opens: Array, closes: Array) -> "_Part":
        def clipped(t_norm: Array, place: Array) -> tuple[Array, Array]:
            # One function of the moment serves both ends of all steps, so their derivatives telescope.
            inside = jnp.where(t_norm < opens, opens, jnp.where(t_norm > closes, closes, t_norm))
            cut = (inside != t_norm) & (inside > step_view.start) & (inside < step_view.end)
            uncut = jnp.where(inside == t_norm, place, jnp.where(inside <= step_view.start, 0, step_view.reach))
            return inside, jnp.where(cut, ratio(inside - step_view.start, step_view.length), uncut)

        (start, first), (end, last) = clipped(step_view.start, jnp.zeros(())), clipped(step_view.end, step_view.reach)
        samples = jax.vmap(lambda node: step_view.within(first + node * (last - first))[0])(jnp.asarray(_NODES, float))
        touched = (step_view.end >= opens) & (step_view.start <= closes)
        return cls(first, last, end - start, jnp.where(touched, samples, 0))


@dataclass(frozen=True)
class _Window(OnlineMeasure):
    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return {"low": jnp.array(jnp.inf), "high": jnp.array(-jnp.inf)}

    def _sample(
        self, memory: OnlineState, arguments: list[Array], step_view: StepView
    ) -> tuple[_Part, Array, OnlineState, Array]:
        """The step's part, whether it has any length, the range so far, and the error."""
        part = _Part.of(step_view, arguments[0] / self.span, arguments[1] / self.span)
        samples, active = lax.stop_gradient(part.samples), part.width > time_resolution(step_view.end)
        low = jnp.where(active, jnp.minimum(memory["low"], samples.min()), memory["low"])
        high = jnp.where(active, jnp.maximum(memory["high"], samples.max()), memory["high"])
        size = high - low + 1e-3 * jnp.maximum(abs(low), abs(high))
        error = jnp.where(active, ratio(abs(_weighted(_LOBATTO - _SIMPSON, samples)), size), 0)
        return part, active, {"low": low, "high": high}, error

    def _lies_in_run(self, arguments: list[Array]) -> Array:
        opens, closes = arguments[0] / self.span, arguments[1] / self.span
        return (opens >= 0) & (closes > opens) & (closes <= 1 + time_resolution(closes))


@dataclass(frozen=True)
class Integral(_Window):
    """`kind` is integral, average or rms."""

    kind: str

    def terms(self, *point: Array) -> list[Array]:
        value = self.signal(*point)
        return [value * value if self.kind == "rms" else value]

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return super().begin(terms) | {"sum": jnp.zeros(())}

    def follow(self, memory: OnlineState, arguments: list[Array], step_view: StepView) -> tuple[OnlineState, Array]:
        part, _, extent, error = self._sample(memory, arguments, step_view)
        return extent | {"sum": memory["sum"] + part.width * _weighted(_LOBATTO, part.samples)}, error

    def result(self, memory: OnlineState, arguments: list[Array]) -> Measurement:
        value = memory["sum"] * self.span
        if self.kind != "integral":
            value = ratio(value, arguments[1] - arguments[0])
        if self.kind == "rms":
            value = jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))
        return measurement(value, self._lies_in_run(arguments) & jnp.isfinite(memory["sum"]))


def _top(samples: Array) -> Array:
    """Where, from 0 to 1, the polynomial through the samples is highest."""
    a, b, c, d, _ = _weighted(_TO_POLYNOMIAL, samples - samples[2])
    grid = jnp.asarray(_GRID, samples.dtype)
    heights = (((a * grid + b) * grid + c) * grid + d) * grid
    place = start = jnp.where(heights == heights.max(), grid, 0).max()
    for _ in range(_NEWTON_ROUNDS):
        slope, bend = ((4 * a * place + 3 * b) * place + 2 * c) * place + d, (12 * a * place + 6 * b) * place + 2 * c
        place = jnp.clip(place + ratio(slope, -bend), start - _GRID[1], start + _GRID[1]).clip(0, 1)
    return place


@dataclass(frozen=True)
class Peak(_Window):
    """The highest value of `sign` times the signal. A smooth peak has no slope, so its place needs no derivative."""

    sign: int

    def terms(self, *point: Array) -> list[Array]:
        return [self.sign * self.signal(*point)]

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return super().begin(terms) | {"peak": jnp.array(-jnp.inf)}

    def follow(self, memory: OnlineState, arguments: list[Array], step_view: StepView) -> tuple[OnlineState, Array]:
        part, active, extent, error = self._sample(memory, arguments, step_view)
        top = step_view.within(part.first + _top(lax.stop_gradient(part.samples)) * (part.last - part.first))[0]
        closing = abs(step_view.end - arguments[1] / self.span) <= time_resolution(step_view.end)
        peak = memory["peak"]
        for counts, value in ((active, top), (closing, step_view.after()[0])):
            peak = jnp.where(counts & ((value > peak) | jnp.isnan(value)), value, peak)
        return extent | {"peak": peak}, error

    def result(self, memory: OnlineState, arguments: list[Array]) -> Measurement:
        return measurement(self.sign * memory["peak"], self._lies_in_run(arguments))


@dataclass(frozen=True)
class Middle(Integral):
    """The average, where the signal still swings in the window."""

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return super().begin(terms) | {"first": lax.stop_gradient(terms()[0]), "swing": jnp.zeros(())}

    def follow(self, memory: OnlineState, arguments: list[Array], step_view: StepView) -> tuple[OnlineState, Array]:
        followed, error = super().follow(memory, arguments, step_view)
        swing = jnp.maximum(memory["swing"], abs(lax.stop_gradient(step_view.after()[0]) - memory["first"]))
        return followed | {"first": memory["first"], "swing": swing}, error

    def result(self, memory: OnlineState, arguments: list[Array]) -> Measurement:
        rounding = 64 * jnp.finfo(memory["high"].dtype).eps * abs(memory["high"])
        swings = memory["high"] - memory["low"] > _FLAT * memory["swing"] + rounding
        return measurement(super().result(memory, arguments).value, swings & jnp.isfinite(memory["sum"]))
