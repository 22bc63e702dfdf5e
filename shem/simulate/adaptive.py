"""Adaptive solvers, by Diffrax. They see time as [0, 1] and each state in units of its typical size."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from shem.model.draws import Draw
from shem.simulate.equation import Equation
from shem.simulate.grid import Grid
from shem.simulate.solver import ANCHORS, CHECKPOINTS, Solver

_LONGEST_STEP = 1 / 16  # so that a quiet start does not stride over all that follows


class _Chord(diffrax.VeryChord):
    """Diffrax's root finder, which also accepts a correction far below the tolerance.

    On its own it compares two corrections. At a steady state both are rounding errors, so it would see no convergence.
    """

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> tuple[Any, Any]:
        done, result = super().terminate(fn, y, args, options, state, tags)
        settled = state.diffsize < self.kappa
        return done | settled, optimistix.RESULTS.where(settled, optimistix.RESULTS.successful, result)


def integrate(
    equation: Equation,
    solver: Solver,
    gradient: str,
    times: np.ndarray,
    grid: Grid,
    p: Any,
    u: Any,
    draw: Draw,
    strengths: Array,
    sizes: Float[Array, " states"],
) -> PyTree:
    """One sample's states at `times`, or NaN if the solver gives up. Noise is drawn on the steps of `grid`."""
    span = float(times[-1])
    x0, unravel = ravel_pytree(equation.system.initial(p, u))
    edges = grid.step_edges() / span
    widths = np.maximum(np.diff(edges), 1e-30)

    def rate(time: Any, scaled: Array, arguments: tuple) -> Array:
        p, u, draw, strengths, sizes = arguments
        dw = None
        if equation.processes:
            step = jnp.searchsorted(jnp.asarray(edges[1:-1]), time, side="right", method="scan_unrolled")
            dw = grid.normals(draw, step, equation.processes) * jnp.asarray(np.sqrt(span / widths))[step]
        change = equation.increment(time * span, unravel(scaled * sizes), p, u, strengths, span, dw)
        return ravel_pytree(change)[0] / sizes

    saved = times / span
    if gradient == "adjoint":
        anchors = np.arange(1, ANCHORS) / ANCHORS
        saved = np.union1d(saved, anchors[abs(anchors[:, None] - saved).min(1) > 1e-3])
    jumps = np.unique(edges[1:-1]) if equation.processes else np.zeros(0)

    def solve(start: Array, arguments: tuple) -> Array:
        # The implicit method's interpolation is too coarse for its tolerance, so it lands on each readout.
        stops = jnp.asarray(saved if solver.name == "stiff" else [1.0])
        shortest = None
        if equation.system.breakpoints is not None:
            # Rounding blurs the time of a hard edge, so one tiny step, taken whatever its error, goes across it.
            blur = 4 * float(jnp.finfo(stops.dtype).eps)
            corners = jnp.ravel(jnp.asarray(equation.system.breakpoints(*arguments[:2]), float)) / span
            stops, shortest = jax.lax.stop_gradient(jnp.concatenate([stops, corners - blur, corners + blur])), 3 * blur

        def controller(norm: Callable[..., Array]) -> diffrax.AbstractStepSizeController:
            steps = diffrax.PIDController(solver.rtol, solver.atol, dtmin=shortest, dtmax=_LONGEST_STEP, norm=norm)
            return diffrax.ClipStepSizeController(steps, stops, jnp.asarray(jumps) if len(jumps) else None)

        adjoint: diffrax.AbstractAdjoint = diffrax.ForwardMode()
        if gradient == "adjoint":
            adjoint = diffrax.BacksolveAdjoint(stepsize_controller=controller(_state_and_adjoint_norm))
        elif gradient != "forward":
            adjoint = diffrax.RecursiveCheckpointAdjoint(CHECKPOINTS[gradient])
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            diffrax.Kvaerno5(root_finder=_Chord(solver.rtol, solver.atol))
            if solver.name == "stiff"
            else diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=1e-3,
            y0=start,
            args=arguments,
            saveat=diffrax.SaveAt(ts=jnp.asarray(saved)),
            stepsize_controller=controller(optimistix.max_norm),
            adjoint=adjoint,
            max_steps=solver.max_steps + 4 * len(jumps) + 16 * len(stops),
            throw=False,
        )
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)

    run = _with_unit_adjoint(solve) if gradient == "adjoint" else solve
    states = run(x0 / sizes, (p, u, draw, strengths, sizes))[np.searchsorted(saved, times / span)]
    return jax.vmap(unravel)(states * sizes)


def _state_and_adjoint_norm(augmented: tuple) -> Array:
    """The parameters' gradients are plain integrals in any units, so they have no say in the step size."""
    return optimistix.max_norm(augmented[:2])


def _with_unit_adjoint(solve: Callable[..., Array]) -> Callable[..., Array]:
    """Start the adjoint at size 1, so that `atol` means the same for it whatever the units of the loss."""

    def backward(pull_back: Callable[..., tuple], adjoint: Array) -> tuple:
        size = jnp.abs(adjoint).max()
        gradients = pull_back(adjoint / jnp.where(size > 0, size, 1))
        return jax.tree.map(lambda leaf: leaf if leaf.dtype == jax.dtypes.float0 else leaf * size, gradients)

    wrapped = jax.custom_vjp(solve)
    wrapped.defvjp(lambda *arguments: jax.vjp(solve, *arguments), backward)
    return wrapped
