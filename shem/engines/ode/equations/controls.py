"""What steers the stepping engine. These are arguments of the compiled code, so one program serves many purposes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

MOST_STOPS = 2_000_000  # corners, clock ticks and crossings in one run


class Controls(NamedTuple):
    """Times are moments: shares of the system's span."""

    readouts: Any  # padded with infinity
    reads: Any  # how many of those there are
    spacing: Any  # of the grid before each readout, on which fixed steps are taken and noise is drawn
    finest: Any  # the grid's spacing shrinks to this before each stop; infinity for an even grid
    halved: Any  # 1 cuts each interval of the grid in two, along the same Wiener path
    longest: Any  # step
    rtol: Any
    atol: Any
    max_steps: Any
    sizes: Any  # of the states


def is_double() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)


def time_resolution(t_norm: Array) -> Array:
    """Moments that are closer than this are one: rounding could have put them in either order."""
    size = abs(jax.lax.stop_gradient(t_norm))
    return size * 2.0**-46 + 1e-30 if is_double() else size * 2.0**-21 + 1e-18
