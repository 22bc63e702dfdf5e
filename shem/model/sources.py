"""Sources with corners, as in SPICE.

A source is made of smooth segments. It finds its segment by `breakpoints_passed`, which the solver recognises. So the
solver steps onto each corner of each chip, and holds the segment fixed within a step.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

_FEW_CORNERS = 16  # more are searched by bisection


def _passed_in_period(t: Array, corners: Array) -> Array:
    if corners.ndim == 1 and t.ndim == 0 and len(corners) > _FEW_CORNERS:
        return jnp.searchsorted(corners, t, side="right", method="scan_unrolled").astype(jnp.int32)
    return (corners <= t[..., None]).sum(-1, dtype=jnp.int32)


def _whole_periods(t: Array, corners: Array, period: Array) -> Array:
    return jnp.maximum(jnp.floor((t - corners[..., 0]) / period), 0)


@jax.jit
def breakpoints_passed(
    t: Array, corners: Float[Array, "*shape count"], period: Float[Array, "*shape"] | None = None
) -> Int[Array, "*shape"]:
    """How many corners lie at or before `t`. They rise along their last axis, and repeat with the `period`."""
    if period is None:
        return _passed_in_period(t, corners)
    periods = _whole_periods(t, corners, period)
    shifted = corners + (periods * period)[..., None]
    return periods.astype(jnp.int32) * corners.shape[-1] + _passed_in_period(t, shifted)


def next_breakpoint(t: Array, corners: Array, period: Array | None = None) -> Float[Array, "*shape"]:
    """The first corner after `t`, or infinity. It is differentiable in the corners and the period."""
    if period is not None:
        # Rounding may put `t` in the period before its own, so the search covers two.
        periods = jax.lax.stop_gradient(_whole_periods(t, corners, period))
        corners = jnp.concatenate([corners + ((periods + n) * period)[..., None] for n in (0, 1)], axis=-1)
    if corners.ndim == 1 and len(corners) > _FEW_CORNERS:
        passed = _passed_in_period(t, corners)
        return jnp.where(passed < len(corners), corners[jnp.minimum(passed, len(corners) - 1)], jnp.inf)
    return jnp.where(corners > t, corners, jnp.inf).min(-1)


def _slope(change: Any, duration: Any) -> Array:
    """0 for an edge without duration, which is never the current segment."""
    sloped = duration > 0
    return jnp.where(sloped, change / jnp.where(sloped, duration, 1), 0)


def pulse(
    t: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    delay: ArrayLike,
    rise: ArrayLike,
    fall: ArrayLike,
    width: ArrayLike,
    period: ArrayLike | None = None,
) -> Array:
    """SPICE's pulse at the time `t`: `low` until `delay`, then a `rise` to `high`, its `width`, and a `fall`.

    With a `period` it repeats. A rise or fall of 0 is a hard edge. Every solver steps onto the corners, whose times may
    be trained, drawn or mismatched. A duration that mismatch has made negative counts as 0.

        drift = lambda t, x, p, u: (shem.pulse(t, 0, 1, p["delay"], 0, 0, 1e-9) - x) / p["tau"]
    """
    t, low, high, delay = (jnp.asarray(each, float) for each in (t, low, high, delay))
    rise, fall, width = (jnp.maximum(jnp.asarray(each, float), 0) for each in (rise, fall, width))
    offsets = jnp.stack(jnp.broadcast_arrays(0.0, rise, rise + width, rise + width + fall), axis=-1)
    if period is None:
        passed = breakpoints_passed(t, delay[..., None] + offsets)
        elapsed = t - delay
    else:
        period = jnp.asarray(period, float)
        corners = delay[..., None] + jnp.minimum(offsets, period[..., None])
        passed = breakpoints_passed(t, corners, jnp.broadcast_to(period, corners.shape[:-1]))
        elapsed = t - delay - (passed >> 2) * period
    segment = passed & 3
    rising, falling = elapsed * _slope(1, rise), 1 - (elapsed - rise - width) * _slope(1, fall)
    share = jnp.where(segment == 1, rising, jnp.where(segment == 3, falling, segment == 2))
    return low + (high - low) * share


def pwl(t: ArrayLike, times: Any, values: Any) -> Array:
    """SPICE's piecewise linear source at the time `t`: straight lines through `values` at the rising `times`.

    It holds its first and last value outside them, and a repeated time is a hard edge. Every solver steps onto each
    time.

        drift = lambda t, x, p, u: shem.pwl(t, [0, 1e-9, p["end"]], [0, 1, 0]) - x
    """
    t, times, values = (jnp.asarray(each, float) for each in (t, times, values))
    times = jax.lax.cummax(times)  # mismatch may have swapped two neighbours
    padding = [(1, 1)] + [(0, 0)] * (values.ndim - 1)
    durations = jnp.diff(times).reshape(-1, *(1,) * (values.ndim - 1))
    slopes = jnp.pad(_slope(jnp.diff(values, axis=0), durations), padding)
    passed = breakpoints_passed(t, times)
    before = jnp.maximum(passed - 1, 0)
    return values[before] + slopes[passed] * (t - times[before])
