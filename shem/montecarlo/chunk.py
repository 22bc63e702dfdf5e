"""One chunk of Monte Carlo samples: build the chips, draw their inputs, simulate, and score."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from shem.errors import ShemError
from shem.model.draws import Draw
from shem.model.system import System
from shem.model.task import Loss, Task
from shem.simulate.lanes import lanewise
from shem.simulate.simulator import Simulator, all_finite


class Conditions(NamedTuple):
    """What can change between calls without compiling again."""

    key: Any
    mismatch: Any  # deviations by source, or None
    noise: Any  # the strength of each term
    sizes: Any  # of the states, for adaptive solvers


class Outcome(NamedTuple):
    y: PyTree
    p: dict[str, Array]
    u: PyTree
    finite: Array


def draw_chip(system: System, task: Task, design: Any, mismatch: Any, draw: Draw) -> tuple[dict[str, Array], PyTree]:
    """One sample's parameters and input."""
    p = system.parameters.fabricate(design, mismatch, draw.fork("mismatch"))
    return p, None if task.sample is None else jax.tree.map(jnp.asarray, task.sample(draw.fork("input")))


@dataclass(frozen=True)
class Chunk:
    """Simulates `lanes` runs side by side: that many samples, or that many trials of one chip."""

    simulator: Simulator
    task: Task
    split: str
    lanes: int

    @property
    def by_chip(self) -> bool:
        return self.task.trials is not None or self.simulator.solver.name == "laplace"

    @property
    def width(self) -> int:
        """The number of samples in the chunk."""
        return 1 if self.by_chip else self.lanes

    def run(self, design_of: Callable[[Draw], Any], conditions: Conditions, index: Int[Array, " width"]) -> Outcome:
        """`design_of(draw)` is the design that a sample is built to."""
        system = self.simulator.equation.system

        def prepare(index: Array) -> tuple:
            draw = Draw(conditions.key, index, self.split)
            p, u = draw_chip(system, self.task, design_of(draw.fork("design")), conditions.mismatch, draw)
            return p, u, draw.fork("noise")

        if self.by_chip:
            p, u, draw = prepare(index[0])
            y, finite = self._one_chip(p, u, draw, conditions)
            return jax.tree.map(lambda leaf: leaf[..., None], Outcome(y, p, u, finite))
        p, u, draw = lanewise(prepare, index)
        y, finite = self.simulator(p, u, draw, conditions.noise, conditions.sizes)
        return Outcome(y, p, u, finite)

    def _one_chip(self, p: Any, u: Any, draw: Draw, conditions: Conditions) -> tuple[PyTree, Array]:
        laplace = self.simulator.equation.system.laplace
        if self.simulator.solver.name == "laplace" and laplace is not None:
            y = laplace(p, u, self.simulator.solver, self.simulator.gradient)
            return y, all_finite(y)
        rows = jax.tree.map(jnp.asarray, self.task.trials(u) if self.task.trials else u)
        trials = len(jax.tree.leaves(rows)[0])
        groups = math.ceil(trials / self.lanes)
        lanes = math.ceil(trials / groups)

        def group(numbers: Array) -> tuple[PyTree, Array]:
            chips, inputs, draws = lanewise(
                lambda n: (p, jax.tree.map(lambda leaf: leaf[n], rows), draw.fork(n)), numbers
            )
            y, finite = self.simulator(chips, inputs, draws, conditions.noise, conditions.sizes)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), y), finite

        # The loss needs every trial, so reverse mode simulates each group again, and holds only one at a time.
        numbers = jnp.minimum(jnp.arange(groups * lanes), trials - 1).reshape(groups, lanes)
        y, finite = lax.map(jax.checkpoint(group, prevent_cse=False) if groups > 1 else group, numbers)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:trials], y), finite.all()

    def losses(self, loss: Loss, outcome: Outcome) -> Array:
        """The loss of each sample, or NaN where its simulation failed."""

        def score(y: PyTree, p: Any, u: Any, finite: Array) -> Array:
            value = jnp.asarray(loss(y, p, u), float)
            if value.size != 1:
                raise ShemError(f"The loss must be one number for a sample, but it has the shape {value.shape}.")
            if self.task.penalty is not None and self.split != "test":
                value = value + self.task.penalty(y, p, u)
            return jnp.where(finite, value.reshape(()), jnp.nan)

        if self.by_chip:
            return score(*jax.tree.map(lambda leaf: leaf[..., 0], outcome))[None]
        return lanewise(score, *outcome)
