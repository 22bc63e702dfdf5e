"""Sources with breakpoints, as in SPICE.

A source is made of smooth segments. It finds its segment by `breakpoints_passed`, which the solver recognises. So the
solver steps onto each breakpoint of each chip, and holds the segment fixed within a step.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

Points = ArrayLike | Sequence[ArrayLike]  # an array, or a list that may hold parameters

_FEW_BREAKPOINTS = 16  # more are searched by bisection


def _passed_in_period(t: Array, breakpoints: Array) -> Array:
    if breakpoints.ndim == 1 and t.ndim == 0 and len(breakpoints) > _FEW_BREAKPOINTS:
        return jnp.searchsorted(breakpoints, t, side="right", method="scan_unrolled").astype(jnp.int32)
    return (breakpoints <= t[..., None]).sum(-1, dtype=jnp.int32)


def _whole_periods(t: Array, breakpoints: Array, period: Array) -> Array:
    return jnp.maximum(jnp.floor((t - breakpoints[..., 0]) / period), 0)


@jax.jit
def breakpoints_passed(
    t: Array, breakpoints: Float[Array, "*shape count"], period: Float[Array, "*shape"] | None = None
) -> Int[Array, "*shape"]:
    """How many breakpoints lie at or before `t`. They rise along their last axis, and repeat with the `period`."""
    if period is None:
        return _passed_in_period(t, breakpoints)
    periods = _whole_periods(t, breakpoints, period)
    shifted = breakpoints + (periods * period)[..., None]
    return periods.astype(jnp.int32) * breakpoints.shape[-1] + _passed_in_period(t, shifted)


def next_breakpoint(t: Array, breakpoints: Array, period: Array | None = None) -> Float[Array, "*shape"]:
    """The first breakpoint after `t`, or infinity. It is differentiable in the breakpoints and the period."""
    if period is not None:
        # Rounding may put `t` in the period before its own, so the search covers two.
        periods = jax.lax.stop_gradient(_whole_periods(t, breakpoints, period))
        breakpoints = jnp.concatenate([breakpoints + ((periods + n) * period)[..., None] for n in (0, 1)], axis=-1)
    if breakpoints.ndim == 1 and len(breakpoints) > _FEW_BREAKPOINTS:
        passed = _passed_in_period(t, breakpoints)
        return jnp.where(passed < len(breakpoints), breakpoints[jnp.minimum(passed, len(breakpoints) - 1)], jnp.inf)
    return jnp.where(breakpoints > t, breakpoints, jnp.inf).min(-1)


def _ramp_rate(change: Array | float, duration: Array) -> Array:
    """0 for an edge without duration, which is never the current segment."""
    lasts = duration > 0
    return jnp.where(lasts, change / jnp.where(lasts, duration, 1), 0)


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
    """Return SPICE's pulse at the time `t`.

    It is `low` until `delay`, rises to `high`, stays there for its `width`, and falls back. Every solver steps onto the
    breakpoints, whose times may be trained, drawn or mismatched. A duration that mismatch makes negative counts as 0.
    All the arguments broadcast together.

    Args:
        t: The time, in seconds.
        low: The value before and between pulses, in the source's unit.
        high: The value during a pulse.
        delay: When the first rise begins, in seconds.
        rise: The duration of the rise, in seconds. 0 is a hard edge.
        fall: The duration of the fall, likewise.
        width: The time at `high`, from the end of the rise to the start of the fall, in seconds.
        period: The time from one rise to the next, in seconds. None gives a single pulse.

    Returns:
        The source's value, of the arguments' broadcast shape.

    Example:
        Before the pulse, halfway up, at the top, and halfway up a period later:

        >>> import numpy as np
        >>> import shem
        >>> t = np.array([0.5e-9, 1.5e-9, 3e-9, 11.5e-9])
        >>> print(shem.pulse(t, low=0, high=1.8, delay=1e-9, rise=1e-9, fall=1e-9, width=3e-9, period=10e-9))
        [0.  0.9 1.8 0.9]
    """
    t, low, high, delay = (jnp.asarray(each, float) for each in (t, low, high, delay))
    rise, fall, width = (jnp.maximum(jnp.asarray(each, float), 0) for each in (rise, fall, width))
    offsets = jnp.stack(jnp.broadcast_arrays(0.0, rise, rise + width, rise + width + fall), axis=-1)
    if period is None:
        passed = breakpoints_passed(t, delay[..., None] + offsets)
        elapsed = t - delay
    else:
        period = jnp.asarray(period, float)
        breakpoints = delay[..., None] + jnp.minimum(offsets, period[..., None])
        passed = breakpoints_passed(t, breakpoints, jnp.broadcast_to(period, breakpoints.shape[:-1]))
        elapsed = t - delay - (passed >> 2) * period
    segment = passed & 3  # a period has four breakpoints: low, rising, high, falling
    rising, falling = elapsed * _ramp_rate(1, rise), 1 - (elapsed - rise - width) * _ramp_rate(1, fall)
    share = jnp.where(segment == 1, rising, jnp.where(segment == 3, falling, segment == 2))
    return low + (high - low) * share


def pwl(t: ArrayLike, times: Points, values: Points) -> Array:
    """Return SPICE's piecewise linear source at the time `t`.

    It holds its first and last value outside the times. Every solver steps onto each time, which may be trained,
    drawn or mismatched.

    Args:
        t: The time, in seconds.
        times: The breakpoints in seconds, rising, of shape [points]. A repeated time is a hard edge.
        values: The value at each, in the source's unit, of shape [points, ...].

    Returns:
        The source's value, on the straight line between the two nearest points.

    Example:
        >>> import numpy as np
        >>> import shem
        >>> print(shem.pwl(np.array([0.5e-9, 2e-9, 9e-9]), times=[0, 1e-9, 5e-9], values=[0, 1, 0]))
        [0.5  0.75 0.  ]
    """
    t, times, values = (jnp.asarray(each, float) for each in (t, times, values))
    times = jax.lax.cummax(times)  # mismatch may have swapped two neighbours
    padding = [(1, 1)] + [(0, 0)] * (values.ndim - 1)
    durations = jnp.diff(times).reshape(-1, *(1,) * (values.ndim - 1))
    rates = jnp.pad(_ramp_rate(jnp.diff(values, axis=0), durations), padding)
    return piecewise_linear(t, times, values, rates)


def piecewise_linear(t: Array, times: Array, values: Array, rates: Array) -> Array:
    """Return the value at `t` of the lines that leave `values` at `times`. `rates` begins with that before them all."""
    passed = breakpoints_passed(t, times)
    before = jnp.maximum(passed - 1, 0)
    return values[before] + rates[passed] * (t - times[before])
