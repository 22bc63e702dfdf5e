"""Dense linear systems of one chip."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from shem.engines.ode.linalg import compact

Matrix = Float[Array, "size size"]
Solve = Callable[[Array], Array]

# Up to this size, elimination across all chips in SIMD lanes is faster than a call of LAPACK for each chip.
SMALL = 12


def _matmul(first: Matrix, second: Matrix) -> Matrix:
    return (first[:, :, None] * second[None]).sum(1)


@jax.custom_jvp
def _inverse(matrix: Matrix) -> Matrix:
    """Invert by Gauss-Jordan elimination. Pivot rows are picked by masks, and not swapped, so all chips go in step."""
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
    return inverse, -_matmul(inverse, _matmul(tangents[0], inverse))


# JAX hands a large batch of LAPACK calls to XLA's pool of threads, and waits. With a device on every core, all of those
# threads may be waiting at once, for good. So each call below takes one matrix.
eigenvalues = sequential_vmap(jnp.linalg.eigvals)


@sequential_vmap
def _lu_factor(matrix: Matrix) -> tuple[Matrix, Array]:
    lu, _, order = lax.linalg.lu(matrix)
    return lu, order


@sequential_vmap
def _lu_solve(lu: Matrix, order: Array, right: Array) -> Array:
    return solve_triangular(lu, solve_triangular(lu, right[order], lower=True, unit_diagonal=True))


@sequential_vmap
def _lu_solve_transposed(lu: Matrix, order: Array, right: Array) -> Array:
    inner = solve_triangular(lu, right, trans=1)
    return solve_triangular(lu, inner, trans=1, lower=True, unit_diagonal=True)[jnp.argsort(order)]


def plain_inverse(matrix: Matrix) -> Matrix:
    """Return the inverse, with no derivative and little code to compile."""
    if len(matrix) <= SMALL:
        return compact.inverse(matrix)
    matrix = lax.stop_gradient(matrix)
    scale = abs(matrix).max(1)
    return sequential_vmap(jnp.linalg.inv)(matrix / scale[:, None]) / scale


def factor_with_transpose(matrix: Matrix) -> tuple[Solve, Solve]:
    """Return what `factor` does for a matrix and for its transpose, from one factorisation and with no derivative."""
    if len(matrix) <= SMALL:
        inverse = compact.inverse(matrix)
        return lambda right: (inverse * right).sum(1), lambda right: (inverse * right[:, None]).sum(0)
    scale = abs(matrix).max(1)
    factors = _lu_factor(matrix / scale[:, None])
    return lambda right: _lu_solve(*factors, right / scale), lambda right: _lu_solve_transposed(*factors, right) / scale


def factor(matrix: Matrix, seldom: bool = False) -> Solve:
    """Return the function from b to the x with `matrix` @ x = b. For a singular matrix, x is not finite.

    One that is needed `seldom`, and not in every step, compiles sooner and has a derivative only in b.
    """
    if len(matrix) <= SMALL:
        inverse = compact.inverse(matrix) if seldom and len(matrix) > 2 else lax.optimization_barrier(_inverse(matrix))
        return lambda right: (inverse * right).sum(1)
    scale = lax.stop_gradient(abs(matrix).max(1))
    factors = _lu_factor(lax.stop_gradient(matrix) / scale[:, None])
    return lambda right: lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        lambda _, b: _lu_solve(*factors, b / scale),
        lambda _, b: _lu_solve_transposed(*factors, b) / scale,
    )
