"""Online measures of a signal's value: at one time, and its integral or peak over a window.

A window samples its part of each step at the five nodes of Lobatto's rule, which is exact to degree 7. Three of those
are the nodes of Simpson's rule, and the difference between the two rules is the error that limits the step. What
the solver's own error could explain is left out of it, so a signal that is only a residual limits nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.equations.controls import time_resolution
from shem.engines.ode.equations.online import OnlineMeasure, OnlineState, StepView
from shem.measures.reductions import SWING_PARTS, Area, Extent, Integral, Peak, Sample, Spectrum, cubic_weights
from shem.measures.registry import Value, ratio

NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
LOBATTO = np.array([9, 49, 64, 49, 9]) / 180
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
_TO_POLYNOMIAL = np.linalg.inv(np.vander(NODES))
_GRID = np.linspace(0, 1, 9)
_NEWTON_ROUNDS = 3


class OnlineSample(OnlineMeasure):
    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return {"value": jnp.zeros(())}

    def follow(self, state: OnlineState, arguments: Sample, step: StepView) -> tuple[OnlineState, Array]:
        t_norm = arguments.time / self.span
        resolution = time_resolution(t_norm)
        inside = (t_norm >= step.start - resolution) & (t_norm < step.end - resolution)
        theta = jnp.where(inside, ratio(jnp, t_norm - step.start, step.length), 0)
        value = jnp.where(inside, step.within(theta)[0], state["value"])
        # At the end of a step this holds only until the next, which gives the value its derivative in time.
        return {"value": jnp.where(abs(t_norm - step.end) <= resolution, step.after()[0], value)}, jnp.zeros(())

    def result(self, state: OnlineState, arguments: Sample) -> tuple[Array, Array]:
        t_norm = arguments.time / self.span
        return state["value"], (t_norm >= 0) & (t_norm <= 1 + time_resolution(t_norm))


def _weighted(weights: np.ndarray, samples: Array) -> Array:
    return (jnp.asarray(weights, samples.dtype) * samples).sum(-1)


class _Part(NamedTuple):
    """The part of a step that lies in the window."""

    first: Array  # theta
    last: Array
    start: Array  # in normalised time
    width: Array
    samples: Array

    @classmethod
    def of(cls, step: StepView, opens: Array, closes: Array) -> "_Part":
        def clipped(t_norm: Array, theta: Array) -> tuple[Array, Array]:
            # One function of the time serves both ends of all steps, so their derivatives telescope.
            inside = jnp.where(t_norm < opens, opens, jnp.where(t_norm > closes, closes, t_norm))
            cut = (inside != t_norm) & (inside > step.start) & (inside < step.end)
            uncut = jnp.where(inside == t_norm, theta, jnp.where(inside <= step.start, 0, step.reach))
            return inside, jnp.where(cut, ratio(jnp, inside - step.start, step.length), uncut)

        (start, first), (end, last) = clipped(step.start, jnp.zeros(())), clipped(step.end, step.reach)
        samples = jax.vmap(lambda node: step.within(first + node * (last - first))[0])(jnp.asarray(NODES, float))
        touched = (step.end >= opens) & (step.start <= closes)
        return cls(first, last, start, end - start, jnp.where(touched, samples, 0))


class OnlineWindow(OnlineMeasure):
    """The base of the measures that sample a window of time."""

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return {"low": jnp.array(jnp.inf), "high": jnp.array(-jnp.inf), "uncertainty": jnp.zeros(())}

    def _sample(
        self, state: OnlineState, window: Integral | Peak | Spectrum, step: StepView
    ) -> tuple[_Part, Array, OnlineState, Array]:
        """Return the step's part, whether it has any length, the range so far, and the error."""
        part = _Part.of(step, window.start / self.span, window.end / self.span)
        samples, active = lax.stop_gradient(part.samples), part.width > time_resolution(step.end)
        low = jnp.where(active, jnp.minimum(state["low"], samples.min()), state["low"])
        high = jnp.where(active, jnp.maximum(state["high"], samples.max()), state["high"])
        size = high - low + 1e-3 * jnp.maximum(abs(low), abs(high))
        moved = abs(step.displaced(part.last)[0] - samples[-1])
        uncertainty = jnp.where(active & (moved > state["uncertainty"]), moved, state["uncertainty"])
        excess = jnp.maximum(abs(_weighted(LOBATTO - _SIMPSON, samples)) - uncertainty, 0)
        error = jnp.where(active, ratio(jnp, excess, size), 0)
        return part, active, {"low": low, "high": high, "uncertainty": uncertainty}, error

    def _lies_in_run(self, window: Integral | Peak | Spectrum) -> Array:
        opens, closes = window.start / self.span, window.end / self.span
        return (opens >= 0) & (closes > opens) & (closes <= 1 + time_resolution(closes))


class OnlineIntegral(OnlineWindow):
    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return super().begin(terms) | {"sum": jnp.zeros(())}

    def follow(self, state: OnlineState, arguments: Integral, step: StepView) -> tuple[OnlineState, Array]:
        part, _, extent, error = self._sample(state, arguments, step)
        return extent | {"sum": state["sum"] + part.width * _weighted(LOBATTO, part.samples)}, error

    def result(self, state: OnlineState, arguments: Integral) -> tuple[Value, Array]:
        area = Area(state["sum"] * self.span, arguments.end - arguments.start)
        return area, self._lies_in_run(arguments) & jnp.isfinite(state["sum"])


class OnlineSwing(OnlineWindow):
    """Only its area and its cubic have a gradient."""

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        ends = {"lows": jnp.full(SWING_PARTS, jnp.inf), "highs": jnp.full(SWING_PARTS, -jnp.inf)}
        first = {"first": lax.stop_gradient(terms()[0]), "travel": jnp.zeros(())}
        return super().begin(terms) | ends | first | {"sum": jnp.zeros(()), "cubic": jnp.zeros(4)}

    def follow(self, state: OnlineState, arguments: Integral, step: StepView) -> tuple[OnlineState, Array]:
        part, active, extent, error = self._sample(state, arguments, step)
        opens, width = arguments.start / self.span, (arguments.end - arguments.start) / self.span
        places = (part.start - opens + part.width * jnp.asarray(NODES, float)) / width
        own = active & (jnp.floor(lax.stop_gradient(places[2]) * SWING_PARTS) == jnp.arange(SWING_PARTS))
        fixed, weighted = lax.stop_gradient(part.samples), jnp.stack(cubic_weights(2 * places - 1)) * part.samples
        return extent | {
            "lows": jnp.where(own, jnp.minimum(state["lows"], fixed.min()), state["lows"]),
            "highs": jnp.where(own, jnp.maximum(state["highs"], fixed.max()), state["highs"]),
            "first": state["first"],
            "travel": jnp.maximum(state["travel"], abs(lax.stop_gradient(step.after()[0]) - state["first"])),
            "sum": state["sum"] + part.width * _weighted(LOBATTO, part.samples),
            "cubic": state["cubic"] + part.width / width * _weighted(LOBATTO, weighted),
        }, error

    def result(self, state: OnlineState, arguments: Integral) -> tuple[Extent, Array]:
        area = Area(state["sum"] * self.span, arguments.end - arguments.start)
        # A part in which no step has its middle counts as the whole.
        lows, highs = (jnp.where(jnp.isinf(state[f"{end}s"]), state[end], state[f"{end}s"]) for end in ("low", "high"))
        extent = Extent(area, lows, highs, state["travel"], state["cubic"])
        return extent, self._lies_in_run(arguments) & jnp.isfinite(state["sum"])


def _locate_top(samples: Array) -> Array:
    """Return where, from 0 to 1, the polynomial through the samples is highest."""
    a, b, c, d, _ = _weighted(_TO_POLYNOMIAL, samples - samples[2])
    grid = jnp.asarray(_GRID, samples.dtype)
    heights = (((a * grid + b) * grid + c) * grid + d) * grid
    top = start = jnp.where(heights == heights.max(), grid, 0).max()
    for _ in range(_NEWTON_ROUNDS):
        derivative, curvature = ((4 * a * top + 3 * b) * top + 2 * c) * top + d, (12 * a * top + 6 * b) * top + 2 * c
        top = jnp.clip(top + ratio(jnp, derivative, -curvature), start - _GRID[1], start + _GRID[1]).clip(0, 1)
    return top


class OnlinePeak(OnlineWindow):
    """A smooth peak is stationary in time, so its theta needs no derivative."""

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return super().begin(terms) | {"peak": jnp.array(-jnp.inf)}

    def follow(self, state: OnlineState, arguments: Peak, step: StepView) -> tuple[OnlineState, Array]:
        part, active, extent, error = self._sample(state, arguments, step)
        top = step.within(part.first + _locate_top(lax.stop_gradient(part.samples)) * (part.last - part.first))[0]
        closing = abs(step.end - arguments.end / self.span) <= time_resolution(step.end)
        peak = state["peak"]
        for counts, value in ((active, top), (closing, step.after()[0])):
            peak = jnp.where(counts & ((value > peak) | jnp.isnan(value)), value, peak)
        return extent | {"peak": peak}, error

    def result(self, state: OnlineState, arguments: Peak) -> tuple[Array, Array]:
        return state["peak"], self._lies_in_run(arguments)
