"""The Wiener path, which is straight within each interval of a grid, and can be refined without being changed.

Refining follows Lévy's construction. Each halving adds the midpoints of Brownian bridges, so the path keeps its values
at the ends of all longer pieces.
"""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from shem.model.draws import Draw


def interval_normals(draw: Draw, interval: ArrayLike, count: int) -> Float[Array, " count"]:
    """Return the increments of `count` processes over the interval of this number, over the root of its length."""
    return draw.fork("step").fork(interval).normal(count)


def bridge_normals(
    draw: Draw, interval: ArrayLike, count: int, piece: Array, halvings: ArrayLike, most: ArrayLike
) -> Float[Array, " count"]:
    """Return what adds to `interval_normals` in one `piece` of an interval that has been halved so many times.

    `most` is a bound on the `halvings` that all chips of a chunk share.
    """
    bridges = draw.fork("bridge").fork(interval)

    def add_level(level: Array, total: Array) -> Array:
        half = piece >> jnp.maximum(halvings - level - 1, 0)  # of one of this level's bridges
        weight = jnp.where(half % 2 == 0, 1, -1) * jnp.sqrt((1 << level).astype(total.dtype))
        normals = bridges.fork((1 << level) + half // 2).normal(count)
        return total + jnp.where(level < halvings, weight, 0) * normals

    return lax.fori_loop(jnp.int32(0), jnp.asarray(most, jnp.int32), add_level, jnp.zeros(count))
