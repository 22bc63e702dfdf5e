"""A sample of the points that a run passes, from which the pilots learn of every phase, however brief.

Half of them lie just after a breakpoint or a crossing, where a phase begins. The others end any step, and so gather
where the solver works hardest. Each half is a reservoir sample (Vitter's algorithm R).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

EACH_KIND = 24  # points
MOST_STATES = 1024  # of a system whose visits are kept


def no_visits(states: int, lanes: int) -> Float[Array, "lanes slots columns"]:
    """Return an empty sample. A point is its time, the step proposed there, and the states. One slot is a spare."""
    return jnp.full((lanes, 2 * EACH_KIND + 1, 2 + states), jnp.nan)


def with_visit(
    visits: Array, point: Float[Array, "columns lanes"], taken: Array, at_stop: Array, count: Array
) -> Array:
    """Offer each chip's `point` to the sample, if its step was `taken`. It is number `count` of its kind, from 1."""
    lanes = jnp.arange(len(count))
    count = jnp.maximum(count, 1).astype(jnp.uint32)
    mixed = (count + lanes.astype(jnp.uint32) * np.uint32(0x9E3779B9)) * np.uint32(0x85EBCA6B)
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(0xC2B2AE35)
    slot = jnp.where(count <= EACH_KIND, count - 1, (mixed >> 8) % count).astype(jnp.int32)
    slot = jnp.where(taken & (slot < EACH_KIND), slot + jnp.where(at_stop, 0, EACH_KIND), 2 * EACH_KIND)
    return visits.at[lanes, slot].set(point.T, unique_indices=True)
