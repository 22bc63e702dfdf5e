"""One segment of one chip's run, by `diffrax.diffeqsolve`.

Noise comes from Diffrax's virtual Brownian tree, so a refined run follows the same Wiener path. A solver with fixed
steps takes it as a term. An adaptive one takes the path as straight lines, and so converges to the Stratonovich
solution, to which the drift is corrected.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jax import lax
from jaxtyping import Array, PyTree

from shem.engines.ode.adaptive.discontinuities import first_failure
from shem.engines.ode.adaptive.step_size import ControllerState
from shem.engines.ode.diffrax.controller import Controller, State
from shem.engines.ode.diffrax.methods import DIFFRAX_METHODS
from shem.engines.ode.diffrax.terms import Arguments, DiffusionTerm, drift_term
from shem.engines.ode.equations.controls import Controls
from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.equations.status import Cause, status_of


class Solved(NamedTuple):
    """A chip at the end of a segment."""

    state: State
    memory: ControllerState
    status: Array


class _Chord(diffrax.VeryChord):
    """Diffrax's root finder, but content with a tiny correction. It takes two of rounding's size for divergence."""

    def terminate(
        self, fn: PyTree, y: PyTree, args: PyTree, options: dict, state: PyTree, tags: frozenset
    ) -> tuple[Array, optimistix.RESULTS]:
        done, result = super().terminate(fn, y, args, options, state, tags)
        settled = state.diffsize < self.kappa
        return done | settled, optimistix.RESULTS.where(settled, optimistix.RESULTS.successful, result)


class SegmentSolver:
    """Diffrax's solver of this `name`. Reverse mode keeps so many `checkpoints`, and None is for forward mode."""

    def __init__(self, dynamics: Dynamics, name: str, controls: Controls, checkpoints: int | None) -> None:
        self._dynamics, self._controls, self._method = dynamics, controls, DIFFRAX_METHODS[name]
        options = {"root_finder": _Chord(controls.rtol, controls.atol)} if self._method.implicit else {}
        self._solver = getattr(diffrax, name)(**options)
        self._adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints) if checkpoints else diffrax.ForwardMode()

    def _wiener_path(self, key: Array, parts: Array | int) -> diffrax.VirtualBrownianTree:
        """Return standard Wiener processes in theta, which are exact at the ends of so many equal `parts`."""
        levy_area = getattr(self._solver, "minimal_levy_area", diffrax.BrownianIncrement)
        if levy_area is not diffrax.BrownianIncrement:
            levy_area = diffrax.SpaceTimeLevyArea
        processes = max(1, self._dynamics.equation.processes)
        return diffrax.VirtualBrownianTree(0.0, 1.0, 1 / parts, (processes,), key, levy_area)

    def _solve(
        self, terms: PyTree, controller: PyTree, dt0: Array | None, arguments: Arguments, before: Solved
    ) -> Solved:
        solution = diffrax.diffeqsolve(
            terms,
            self._solver,
            0.0,
            1.0,
            dt0,
            before.state,
            arguments,
            saveat=diffrax.SaveAt(t1=True, controller_state=self._method.adaptive),
            stepsize_controller=controller,
            adjoint=self._adjoint,
            max_steps=None,
            throw=False,
        )
        state = jax.tree.map(lambda saved: saved[0], solution.ys)
        status = first_failure(
            before.status,
            jnp.where(solution.result == diffrax.RESULTS.max_steps_reached, status_of(Cause.TOO_MANY_STEPS), 0),
            jnp.where(jnp.isfinite(state.y).all(), 0, status_of(Cause.NOT_FINITE)),
            jnp.where(solution.result == diffrax.RESULTS.successful, 0, status_of(Cause.STEP_TOO_SHORT)),
        )
        return Solved(state, solution.controller_state[1] if self._method.adaptive else before.memory, status)

    def with_fixed_steps(self, arguments: Arguments, before: Solved, steps: Array | int, key: Array) -> Solved:
        """Cross the segment in so many equal `steps`. The `key` decides its noise."""
        terms, noisy = drift_term(self._dynamics), arguments.segment.noise is not None
        if noisy or self._method.terms == "sde":
            path = self._wiener_path(key, steps if noisy else 1)
            terms = diffrax.MultiTerm(terms, DiffusionTerm(self._dynamics, path))
        return self._solve(terms, diffrax.ConstantStepSize(), 1 / jnp.asarray(steps, float), arguments, before)

    def _controlled(self, arguments: Arguments, before: Solved, most_attempts: Array) -> Solved:
        terms = drift_term(self._dynamics)
        if self._method.terms == "imex":
            # Nothing tells which part of a drift is stiff, so all of it is implicit.
            terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: jax.tree.map(jnp.zeros_like, y)), terms)
        settings = (self._controls, before.memory, arguments.segment.start, arguments.segment.length, most_attempts)
        return self._solve(terms, Controller(*lax.stop_gradient(settings)), None, arguments, before)

    def with_error_control(
        self, arguments: Arguments, before: Solved, parts: Array | int, key: Array, most_attempts: Array
    ) -> Solved:
        """Cross the segment under step-size control. Its Wiener path, from the `key`, has so many straight `parts`."""
        segment = arguments.segment
        if (noise := segment.noise) is None:
            return self._controlled(arguments, before, most_attempts)
        path, length = self._wiener_path(key, parts), segment.length / parts
        per_length = segment.wiener_scale(self._dynamics) / jnp.where(length > 0, length, 1)

        def cross(part: Array | int, before: Solved) -> Solved:
            rate = path.evaluate(part / parts, (part + 1) / parts) * per_length
            straight = segment._replace(
                start=segment.start + part * length, length=length, noise=noise._replace(rate=rate)
            )
            return self._controlled(arguments._replace(segment=straight), before, most_attempts)

        return cross(0, before) if isinstance(parts, int) and parts == 1 else lax.fori_loop(0, parts, cross, before)
