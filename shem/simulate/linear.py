"""Linear systems of one chip."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

Matrix = Float[Array, "size size"]

# Up to this size, elimination across all chips in SIMD lanes is faster than a call of LAPACK for each chip.
_SMALL = 12


def _times(first: Matrix, second: Matrix) -> Matrix:
    return (first[:, :, None] * second[None]).sum(1)


@jax.custom_jvp
def _inverse(matrix: Matrix) -> Matrix:
    """Gauss and Jordan's elimination. Pivot rows are picked by masks, and not swapped, so all chips go in step."""
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    rows = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1) / abs(matrix).max(1, keepdims=True)
    if size == 2:
        (a, b, first, _), (c, d, _, second) = rows
        return jnp.stack([jnp.stack([d * first, -b * second]), jnp.stack([-c * first, a * second])]) / (a * d - b * c)
    unused, pivots = jnp.ones(size, bool), []
    tie_break = (1 + 1e-5 * np.arange(size)).astype(matrix.real.dtype)
    for column in range(size):
        merit = jnp.where(unused, abs(rows[:, column]) * tie_break, -1)
        pivot = merit == merit.max()
        chosen = jnp.where(pivot[:, None], rows, 0).sum(0)
        chosen = chosen / chosen[column]
        rows = lax.optimization_barrier(jnp.where(pivot[:, None], chosen, rows - rows[:, column, None] * chosen))
        unused &= ~pivot
        pivots.append(pivot)
    return jnp.where(jnp.stack(pivots)[:, :, None], rows[None, :, size:], 0).sum(1)


@_inverse.defjvp
def _inverse_derivative(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    inverse = _inverse(*primals)
    return inverse, -_times(inverse, _times(tangents[0], inverse))


def factor(matrix: Matrix) -> Callable[[Array], Array]:
    """The function from b to the x with `matrix` @ x = b. It gives no finite numbers if the matrix is singular."""
    if len(matrix) <= _SMALL:
        inverse = lax.optimization_barrier(_inverse(matrix))
        return lambda right: (inverse * right).sum(1)
    scale = lax.stop_gradient(abs(matrix).max(1))
    factors = lu_factor(lax.stop_gradient(matrix) / scale[:, None])
    return lambda right: lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        lambda _, b: lu_solve(factors, b / scale),
        lambda _, b: lu_solve(factors, b, trans=1) / scale,
    )
