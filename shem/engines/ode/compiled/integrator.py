"""The one entry point of this package: from chips and inputs to outputs.

There are two loops. Fixed steps on a smooth system run on one grid for all chips, which is the fastest. Everything else
runs in the adaptive loop, where each chip keeps its own time.
"""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from shem.engines.ode.adaptive.loop import Trajectory, integrate_adaptively
from shem.engines.ode.adaptive.step import Stepping
from shem.engines.ode.adaptive.step_limits import StepLimits
from shem.engines.ode.equations.controls import Controls
from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.equations.status import Cause, status_of
from shem.engines.ode.fixed_grid.grid import Grid
from shem.engines.ode.fixed_grid.loop import integrate_on_grid
from shem.engines.solver import ANCHORS, CHECKPOINTS, Solver
from shem.jaxpr.batching import vmap_last
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.model.draws import Draw

_STEPS_BETWEEN_BREAKPOINTS = 4


def status_if_finite(tree: PyTree) -> Array:
    finite: Bool[Array, ""] = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
    return jnp.where(finite, 0, status_of(Cause.NOT_FINITE)).astype(jnp.int32)


class Simulated(NamedTuple):
    y: PyTree
    status: Array
    trajectory: Trajectory | None = None  # from the adaptive loop


def _suits_one_grid(dynamics: Dynamics, steps: int) -> bool:
    """Whether the system has nothing that even steps could pass over."""
    system = dynamics.system
    if dynamics.measured:
        return False
    if dynamics.jumps or system.start == "steady" or any(formula.has_sources for formula in dynamics.formulas):
        return False
    brief = [each for each in StepLimits(dynamics, dynamics.formulas, controlled=False).indicators if each.brief]
    if system.breakpoints is None:
        return not brief
    # Kinks at known times do no harm if they are several steps apart.
    times = dynamics.fixed_breakpoints
    if times is None or not all(each.turns for each in brief):
        return False
    return bool((np.diff(np.sort(times), prepend=-np.inf) * steps >= _STEPS_BETWEEN_BREAKPOINTS * dynamics.span).all())


@dataclass(frozen=True)
class Integrator:
    """A system with its solver, read at `times`, and differentiated by the method `gradient` or not at all.

    `halvings` cut every step in two, on the same Wiener paths. The adaptive loop takes those, the times and the
    tolerances from its `Controls` as it runs. It `keeps_visits` for the pilots.
    """

    dynamics: Dynamics
    solver: Solver
    gradient: str | None
    times: np.ndarray
    halvings: int = 0
    keeps_visits: bool = False

    @cached_property
    def uses_adaptive_loop(self) -> bool:
        solver = self.solver
        if solver.method.of_diffrax:  # which stands in for that loop, with the same controls and results
            return True
        return solver.stepping and (solver.adaptive or not _suits_one_grid(self.dynamics, solver.steps or 1))

    @property
    def needs_probe(self) -> bool:
        if self.solver.method.of_diffrax:
            return self.solver.adaptive and self.gradient is not None
        return self.solver.adaptive and self.gradient not in (None, "forward")

    @property
    def grid(self) -> Grid:
        return Grid.for_run(self.times, self.solver.steps or 1, self.dynamics.span).halved(self.halvings)

    def _loop(self) -> Callable[..., Trajectory]:
        method = self.solver.method
        if not method.of_diffrax:
            return partial(integrate_adaptively, Stepping(self.dynamics, method), keeps_visits=self.keeps_visits)
        # Diffrax's checks would raise an error for a whole chunk. As NaN they are failed samples.
        os.environ.setdefault("EQX_ON_ERROR", "nan")
        from shem.engines.ode.diffrax.loop import integrate_with_diffrax

        return partial(integrate_with_diffrax, self.dynamics, method, self.halvings)

    def __call__(
        self, p: Any, u: Any, draw: Draw, strengths: Array, controls: Controls, probe: Any = None
    ) -> Simulated:
        """A chunk of samples, which lie on the last axis."""
        dynamics, trajectory = self.dynamics, None
        if self.uses_adaptive_loop:
            trajectory = self._loop()(self.gradient, controls, strengths, p, u, draw, probe)
            by_state = dynamics.tree(jnp.swapaxes(trajectory.states[: self.times.size], 0, 1))
            states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), by_state)
        else:
            settings = (dynamics.equation, self.solver.name, self.gradient or "forward", self.grid)
            states = integrate_on_grid(*settings, p, u, draw, strengths)

        def read(states: PyTree, p: Any, u: Any) -> tuple[PyTree, Array]:
            # An output may saturate, so only the state shows that a sample has diverged.
            return self.output(states, p, u), status_if_finite(jax.tree.map(lambda leaf: leaf[-1], states))

        y, status = vmap_last(read, states, p, u)
        return Simulated(y, status if trajectory is None else trajectory.status, trajectory)

    def output(self, states: PyTree, p: Any, u: Any) -> PyTree:
        """One sample's, from its states at the times."""
        output, times = self.dynamics.system.output, jnp.asarray(self.times)
        if self.times.ndim == 0:
            return with_safe_derivatives(output, times, jax.tree.map(lambda leaf: leaf[-1], states), p, u, fixed=2)
        return with_safe_derivatives(jax.vmap(output, (0, 0, None, None)), times, states, p, u, fixed=2)

    def footprint(self) -> int:
        """Roughly how many numbers one sample holds at once."""
        states, method = self.dynamics.count, self.solver.method
        held = 16 + self.times.size
        if method.implicit:
            jacobian = self.dynamics.jacobian
            held += 4 * (jacobian.colours + jacobian.core**2 // states)
        if self.gradient in CHECKPOINTS:
            if self.uses_adaptive_loop:
                held += 4 * CHECKPOINTS[self.gradient]
            else:
                steps, stages = self.grid.steps, method.stages
                kept = {"backprop": steps * stages, "checkpoint": math.isqrt(steps) * (stages + 1), "adjoint": ANCHORS}
                held += kept[self.gradient]
        return states * held
