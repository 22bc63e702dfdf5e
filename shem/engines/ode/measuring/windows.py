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
from shem.measures.reductions import Area, Extent, Integral, Peak, Sample
from shem.measures.registry import Value, ratio

_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_LOBATTO = np.array([9, 49, 64, 49, 9]) / 180
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_NODES))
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
    width: Array  # in normalised time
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
        samples = jax.vmap(lambda node: step.within(first + node * (last - first))[0])(jnp.asarray(_NODES, float))
        touched = (step.end >= opens) & (step.start <= closes)
        return cls(first, last, end - start, jnp.where(touched, samples, 0))


class _OnlineWindow(OnlineMeasure):
    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return {"low": jnp.array(jnp.inf), "high": jnp.array(-jnp.inf), "uncertainty": jnp.zeros(())}

    def _sample(
        self, state: OnlineState, window: Integral | Peak, step: StepView
    ) -> tuple[_Part, Array, OnlineState, Array]:
        """Return the step's part, whether it has any length, the range so far, and the error."""
        part = _Part.of(step, window.start / self.span, window.end / self.span)
        samples, active = lax.stop_gradient(part.samples), part.width > time_resolution(step.end)
        low = jnp.where(active, jnp.minimum(state["low"], samples.min()), state["low"])
        high = jnp.where(active, jnp.maximum(state["high"], samples.max()), state["high"])
        size = high - low + 1e-3 * jnp.maximum(abs(low), abs(high))
        moved = abs(step.displaced(part.last)[0] - samples[-1])
        uncertainty = jnp.where(active & (moved > state["uncertainty"]), moved, state["uncertainty"])
        excess = jnp.maximum(abs(_weighted(_LOBATTO - _SIMPSON, samples)) - uncertainty, 0)
        error = jnp.where(active, ratio(jnp, excess, size), 0)
        return part, active, {"low": low, "high": high, "uncertainty": uncertainty}, error

    def _lies_in_run(self, window: Integral | Peak) -> Array:
        opens, closes = window.start / self.span, window.end / self.span
        return (opens >= 0) & (closes > opens) & (closes <= 1 + time_resolution(closes))


class OnlineIntegral(_OnlineWindow):
    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return super().begin(terms) | {"sum": jnp.zeros(())}

    def follow(self, state: OnlineState, arguments: Integral, step: StepView) -> tuple[OnlineState, Array]:
        part, _, extent, error = self._sample(state, arguments, step)
        return extent | {"sum": state["sum"] + part.width * _weighted(_LOBATTO, part.samples)}, error

    def result(self, state: OnlineState, arguments: Integral) -> tuple[Value, Array]:
        area = Area(state["sum"] * self.span, arguments.end - arguments.start)
        return area, self._lies_in_run(arguments) & jnp.isfinite(state["sum"])


class OnlineSwing(OnlineIntegral):
    """Only its area has a gradient."""

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        return super().begin(terms) | {"first": lax.stop_gradient(terms()[0]), "travel": jnp.zeros(())}

    def follow(self, state: OnlineState, arguments: Integral, step: StepView) -> tuple[OnlineState, Array]:
        followed, error = super().follow(state, arguments, step)
        travel = jnp.maximum(state["travel"], abs(lax.stop_gradient(step.after()[0]) - state["first"]))
        return followed | {"first": state["first"], "travel": travel}, error

    def result(self, state: OnlineState, arguments: Integral) -> tuple[Extent, Array]:
        area, valid = super().result(state, arguments)
        return Extent(area, state["low"], state["high"], state["travel"]), valid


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


class OnlinePeak(_OnlineWindow):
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
