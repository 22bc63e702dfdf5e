"""Small inverses by a loop, for the solves that a chip needs only a few times, such as those of small-signal measures.

The time to compile goes by the number of kernels. This has a handful for any size, where `dense` has some for each
column. All batch axes are folded into the last, and complex numbers are two real arrays, so it runs in SIMD lanes.
"""

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

Parts = Float[Array, "parts rows columns batch"]  # the real part, and any imaginary one


def _times(first: Array, second: Array) -> Array:
    """Multiply numbers whose first axis holds their parts."""
    if len(first) == 1:
        return first * second
    return first[0] * second + first[1] * second[::-1] * jnp.array([-1, 1], second.dtype)[:, None, None, None]


def _reciprocal(number: Array) -> Array:
    if len(number) == 1:
        return 1 / number
    size = abs(number[0]) + abs(number[1])
    real, imaginary = number[0] / size, number[1] / size
    return jnp.stack([real, -imaginary]) / ((real**2 + imaginary**2) * size)


@custom_vmap
def _invert(matrices: Parts) -> Parts:
    """Gauss-Jordan elimination with partial pivoting, on rows that are scaled to a largest entry of 1."""
    parts, size, _, _ = matrices.shape
    places = jnp.arange(size, dtype=jnp.int32)[:, None, None]
    identity = jnp.zeros((parts, size, size, 1), matrices.dtype).at[0, :, :, 0].set(jnp.eye(size, dtype=matrices.dtype))
    rows = jnp.concatenate([matrices, jnp.broadcast_to(identity, matrices.shape)], 2)

    def eliminate(column: Array, rows: Parts) -> Parts:
        column = column.astype(jnp.int32)
        entries = lax.dynamic_slice_in_dim(rows, column, 1, 2)
        pivot = lax.argmax(jnp.where(places >= column, abs(entries).sum(0), -1), 0, jnp.int32)
        chosen = lax.optimization_barrier(jnp.take_along_axis(rows, pivot[None, None], 1, mode="promise_in_bounds"))
        chosen = lax.optimization_barrier(_times(_reciprocal(lax.dynamic_slice_in_dim(chosen, column, 1, 2)), chosen))
        swapped = jnp.where(places == pivot, lax.dynamic_slice_in_dim(rows, column, 1, 1), rows)
        return jnp.where(
            places == column, chosen, swapped - _times(lax.dynamic_slice_in_dim(swapped, column, 1, 2), chosen)
        )

    return lax.fori_loop(0, size, eliminate, rows / abs(matrices).max((0, 2), keepdims=True))[:, :, size:]


@_invert.def_vmap
def _invert_batch(count: int, _: list[bool], matrices: Array) -> tuple[Array, bool]:
    folded = jnp.moveaxis(matrices, 0, -1)
    return jnp.moveaxis(_invert(folded.reshape(*folded.shape[:3], -1)).reshape(folded.shape), -1, 0), True


def inverse(matrix: Float[Array, "size size"]) -> Array:
    """Return the inverse, without a derivative. That of a singular matrix is not finite."""
    matrix = lax.stop_gradient(matrix)
    if not jnp.iscomplexobj(matrix):
        return _invert(matrix[None, :, :, None])[0, :, :, 0]
    return lax.complex(*_invert(jnp.stack([matrix.real, matrix.imag])[..., None])[..., 0])
