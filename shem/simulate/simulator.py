"""The one entry point of this package: from chips and inputs to outputs."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from shem.model.draws import Draw
from shem.simulate import fixed
from shem.simulate.equation import Equation
from shem.simulate.grid import Grid
from shem.simulate.lanes import lanewise
from shem.simulate.solver import ANCHORS, CHECKPOINTS, Solver


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


@dataclass(frozen=True)
class Simulator:
    """An equation with its solver, read at `times`. `halved` cuts every step in two, on the same Wiener paths."""

    equation: Equation
    solver: Solver
    gradient: str
    times: np.ndarray
    halved: bool = False

    @property
    def grid(self) -> Grid:
        grid = Grid.through(self.times, self.solver.steps or 1)
        return grid.halve() if self.halved else grid

    def __call__(self, p: Any, u: Any, draw: Draw, strengths: Array, sizes: Array) -> tuple[PyTree, Array]:
        """The outputs of a chunk of samples, which lie on the last axis, and whether each stayed finite."""
        system, grid = self.equation.system, self.grid
        if self.solver.adaptive:
            from shem.simulate import adaptive  # Diffrax takes a second to load

            solver = self.solver.tightened() if self.halved else self.solver
            settings = (self.equation, solver, self.gradient, np.ravel(self.times), grid)
            solve = jax.vmap(lambda p, u, draw: adaptive.integrate(*settings, p, u, draw, strengths, sizes), -1, -1)
            states = solve(p, u, draw)
        else:
            states = fixed.integrate(self.equation, self.solver.name, self.gradient, grid, p, u, draw, strengths)

        def read(states: PyTree, p: Any, u: Any) -> tuple[PyTree, Array]:
            # An output may saturate, so only the state shows that a sample has diverged.
            last = jax.tree.map(lambda leaf: leaf[-1], states)
            if self.times.ndim == 0:
                return system.output(jnp.asarray(self.times), last, p, u), all_finite(last)
            return jax.vmap(system.output, (0, 0, None, None))(jnp.asarray(self.times), states, p, u), all_finite(last)

        return lanewise(read, states, p, u)

    def footprint(self, states: int, differentiated: bool) -> int:
        """Roughly how many numbers one sample holds at once."""
        held = 16 + self.times.size + (8 * states if self.solver.name == "stiff" else 0)
        if differentiated and self.gradient != "forward":
            if self.solver.adaptive:
                held += CHECKPOINTS.get(self.gradient, 4) * (8 + self.times.size)
            else:
                steps, stages = self.grid.steps, len(fixed.TABLEAUS[self.solver.name].nodes)
                kept = {"backprop": steps * stages, "checkpoint": math.isqrt(steps) * (stages + 1), "adjoint": ANCHORS}
                held += kept[self.gradient]
        return states * held
