"""Fixed steps on one grid for a whole chunk of samples, with each gradient method.

Barriers keep XLA from fusing one stage into the next, which recomputes every value for each neighbour that reads it.
Reverse mode is the discrete adjoint: it keeps each stage's state alone, and sums the gradients of the hoisted
invariants in place.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from shem.engines.ode.equations.equation import Equation
from shem.engines.ode.fixed_grid.grid import Grid, Piece
from shem.engines.ode.methods.explicit import TABLEAUS
from shem.engines.ode.methods.runge_kutta import weighted_sum
from shem.engines.ode.methods.tableau import Tableau, Weights
from shem.engines.solver import ANCHORS
from shem.jaxpr.batching import vmap_last
from shem.jaxpr.hoisting import hoist
from shem.model.draws import Draw

Increment = Callable[[Array, float, PyTree], PyTree]  # f dt + g dW, from the number of the step, theta and the state

_LONGEST_PIECE = 256  # steps whose Wiener increments are drawn at once


def _take_steps(tableau: Tableau, increment: Increment, x: PyTree, steps: int) -> PyTree:
    """Return the state after so many `steps`.

    Each stage is added to the solution at once, so it is kept only as long as a later row of the tableau reads it.
    """

    def moved(x: PyTree, weights: Weights, stages: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda x, *stages: x + weighted_sum(weights, stages), x, *stages) if any(weights) else x

    def take_step(start: PyTree, step: Array) -> tuple[PyTree, None]:
        y = total = start
        stages = []
        for node, weight, next_row in zip(tableau.nodes, tableau.weights, tableau.rows, strict=False):
            stages.append(lax.optimization_barrier(increment(step, node, y)))
            total, y = moved(total, [weight], stages[-1:]), lax.optimization_barrier(moved(start, next_row, stages))
        last = increment(step, tableau.nodes[-1], y)
        return lax.optimization_barrier(moved(total, tableau.weights[-1:], [last])), None

    return lax.scan(take_step, x, jnp.arange(steps, dtype=jnp.int32))[0]


def _pieces_per_segment(grid: Grid, gradient: str, noisy: bool) -> int:
    if gradient == "adjoint":
        return math.ceil(ANCHORS * grid.length / grid.steps)
    if gradient == "checkpoint":
        return math.ceil(grid.length / math.sqrt(grid.steps))
    return math.ceil(grid.length / _LONGEST_PIECE) if noisy else 1


def integrate_on_grid(
    equation: Equation, method: str, gradient: str, grid: Grid, p: PyTree, u: PyTree, draw: Draw, strengths: Array
) -> PyTree:
    """Return the states at the readouts. `p`, `u`, `draw` and the result have the samples on their last axis."""
    tableau = TABLEAUS[method]
    x0 = vmap_last(lambda p, u, _: equation.system.initial(p, u), p, u, draw)
    pieces, readouts = grid.pieces(_pieces_per_segment(grid, gradient, equation.processes > 0))
    length = int(pieces.steps.max())

    def normals(draw: Draw, steps: Array) -> Array | None:
        if not equation.processes:
            return None
        return vmap_last(lambda draw: jax.vmap(lambda n: grid.normals(draw, n, equation.processes))(steps), draw)

    def change_of_chunk(t: Array, dt: Array, x: PyTree, z: Array | None) -> PyTree:
        dw = None if z is None else jnp.sqrt(dt) * z
        return vmap_last(lambda x, p, u, dw: equation.increment(t, x, p, u, strengths, dt, dw), x, p, u, dw)

    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    z = jax.ShapeDtypeStruct((equation.processes, *draw.index.shape), scalar.dtype) if equation.processes else None
    change, invariants = hoist(change_of_chunk, scalar, scalar, x0, z)

    def change_at(invariants: list, piece: Piece, step: Array, node: float, x: PyTree, z: Array | None) -> PyTree:
        """Return f dt + g dW, with the normals `z` of the piece or of this step. Empty steps pad a short piece."""
        if z is not None:
            z = z[0] if len(z) == 1 else lax.dynamic_index_in_dim(z, step, keepdims=False)
        time = piece.start + (jnp.minimum(step, piece.steps - 1) + node) * piece.dt
        return change(invariants, time, jnp.where(step < piece.steps, piece.dt, 0), x, z)

    def advance(x: PyTree, invariants: list, piece: Piece, draw: Draw) -> PyTree:
        z = normals(draw, piece.first + jnp.arange(length))
        recomputed = jax.checkpoint(change_at, prevent_cse=False)
        return _take_steps(tableau, lambda step, node, y: recomputed(invariants, piece, step, node, y, z), x, length)

    def replayed(invariants: list, piece: Piece, draw: Draw, step: Array, node: float, x: PyTree) -> PyTree:
        return change_at(invariants, piece, step, node, x, normals(draw, (piece.first + step)[None]))

    if gradient == "adjoint":
        run = _with_continuous_adjoint(tableau, replayed, length)
    else:
        run = jax.checkpoint(advance, prevent_cse=False) if gradient == "checkpoint" else advance

    def next_piece(x: PyTree, piece: Piece) -> tuple[PyTree, PyTree]:
        x = run(x, invariants, piece, draw)
        return x, x

    ends = lax.scan(next_piece, x0, jax.tree.map(jnp.asarray, pieces))[1]
    return ends if len(readouts) == len(pieces.dt) else jax.tree.map(lambda leaf: leaf[readouts], ends)


def _with_continuous_adjoint(tableau: Tableau, change: Callable[..., PyTree], length: int) -> Callable[..., PyTree]:
    """Return a function that advances by one piece. Its gradient is solved backwards, along the same Wiener path."""

    @jax.custom_vjp
    def advance(x: PyTree, invariants: list, piece: Piece, draw: Draw) -> PyTree:
        return _take_steps(tableau, lambda step, node, y: change(invariants, piece, draw, step, node, y), x, length)

    def forward(x: PyTree, *others: PyTree) -> tuple[PyTree, tuple]:
        end = advance(x, *others)
        return end, (end, *others)

    def backward(saved: tuple, adjoint: PyTree) -> tuple:
        end, invariants, piece, draw = saved
        real = {i: value for i, value in enumerate(invariants) if jnp.issubdtype(value.dtype, jnp.inexact)}

        def augmented(step: Array, node: float, state: tuple) -> tuple:
            x, x_adjoint, _ = state

            def onwards(x: PyTree, real: dict) -> PyTree:
                merged = [real.get(i, value) for i, value in enumerate(invariants)]
                return change(merged, piece, draw, length - 1 - step, 1 - node, x)

            forwards, pull_back = jax.vjp(onwards, x, real)
            return jax.tree.map(jnp.negative, forwards), *pull_back(x_adjoint)

        _, adjoint, sums = _take_steps(tableau, augmented, (end, adjoint, jax.tree.map(jnp.zeros_like, real)), length)
        return adjoint, [sums.get(i) for i in range(len(invariants))], None, None

    advance.defvjp(forward, backward)
    return advance
