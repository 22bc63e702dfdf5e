"""The settings of the adaptive loop. They are arguments of the compiled code, so one program serves many purposes."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

Setting: TypeAlias = PyTree  # a NumPy value on the host, and a traced array within the program

MOST_STOPS = 2_000_000  # breakpoints, clock ticks and crossings in one run


class Controls(NamedTuple):
    """The settings of one run, each an array or a number. Times are normalised: fractions of the system's span."""

    readouts: Setting  # padded with infinity
    reads: Setting  # how many of those there are
    spacing: Setting  # of the grid before each readout, on which fixed steps are taken and noise is drawn
    finest: Setting  # the grid's spacing shrinks to this before each stop; infinity for an even grid
    halvings: Setting  # of each interval of the grid, along the same Wiener path; None in a program that never refines
    guards_growth: Setting  # whether the stiff solver looks for growing modes at each step
    longest: Setting  # the limit on a step's length
    rtol: Setting
    atol: Setting
    max_steps: Setting
    sizes: Setting  # the typical magnitude of each state, which is its unit within the solver


def is_double() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)


def time_resolution(t_norm: Array) -> Array:
    """Return the least difference of normalised times near `t_norm` that rounding cannot reverse."""
    size = abs(jax.lax.stop_gradient(t_norm))
    return size * 2.0**-46 + 1e-30 if is_double() else size * 2.0**-21 + 1e-18
