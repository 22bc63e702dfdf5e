"""One chunk of Monte Carlo samples: build the chips, draw their inputs, simulate, and score."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from shem.errors import ShemError
from shem.model.draws import Draw
from shem.model.system import System
from shem.model.task import Loss, Task
from shem.model.trainables import as_real
from shem.simulate.careful import carefully
from shem.simulate.controls import is_double
from shem.simulate.lanes import lanewise
from shem.simulate.march import Marched
from shem.simulate.simulator import Simulated, Simulator, status_if_finite

DesignOf = Callable[[Draw], Any]  # the design that a sample is built to


class Conditions(NamedTuple):
    """What can change between calls without compiling again."""

    key: Any
    first: Any  # is added to each sample's position to give its `draw.index`
    mismatch: Any  # deviations by source, or None
    noise: Any  # the strength of each term
    controls: Any  # of the stepping engine, or None


class Runs(NamedTuple):
    y: PyTree
    p: dict[str, Array]
    u: PyTree
    status: Array
    marched: Marched | None = None


def draw_chip(system: System, task: Task, design: Any, mismatch: Any, draw: Draw) -> tuple[dict[str, Array], PyTree]:
    """One sample's parameters and input."""
    p = system.parameters.fabricate(design, mismatch, draw.fork("mismatch"), carefully)
    return p, None if task.sample is None else jax.tree.map(jnp.asarray, task.sample(draw.fork("input")))


def _irregular(system: System, design: dict[str, Array]) -> dict[str, Array]:
    """A fixed direction in which each element moves by its own amount, of up to half its range, towards the middle."""
    generator = np.random.default_rng(0)
    return {
        name: trainable.reach(design[name]) * generator.uniform(0.2, 1, trainable.shape)
        for name, trainable in system.parameters.trainables.items()
    }


@dataclass(frozen=True)
class Chunk:
    """Simulates `lanes` runs side by side: that many samples, or that many trials of one chip."""

    simulator: Simulator
    task: Task
    split: str
    lanes: int

    @property
    def by_chip(self) -> bool:
        return self.task.trials is not None or not self.simulator.solver.stepping

    @property
    def width(self) -> int:
        """The number of samples in the chunk."""
        return 1 if self.by_chip else self.lanes

    def run(self, design_of: DesignOf, conditions: Conditions, index: Int[Array, " width"]) -> Runs:
        def prepare(index: Array) -> tuple:
            return self._prepare(design_of, conditions, index)

        if self.by_chip:
            p, u, draw, probe = prepare(index[0])
            y, status = self._one_chip(p, u, draw, probe, conditions)
            return jax.tree.map(lambda leaf: leaf[..., None], Runs(y, p, u, status))
        p, u, draw, probe = lanewise(prepare, index)
        y, status, marched = self.simulator(p, u, draw, conditions.noise, conditions.controls, probe)
        return Runs(y, p, u, status, marched)

    def _prepare(self, design_of: DesignOf, conditions: Conditions, position: Array) -> tuple:
        """One sample's parameters, input and source of noise, and the probe if the simulator needs one."""
        dynamics = self.simulator.dynamics
        system, draw = dynamics.system, Draw(conditions.key, position, self.split, first=conditions.first)
        design = design_of(draw.fork("design"))
        if self.simulator.gradient and self.simulator.marches and (dynamics.has_corners or dynamics.switches):
            # Stops that coincide are passed as one, which would credit each one's move to the other's trainable.
            nudge, direction = (1e-9 if is_double() else 2e-5), _irregular(system, lax.stop_gradient(design))
            design = {name: value + nudge * direction[name] for name, value in design.items()}
        p, u = draw_chip(system, self.task, design, conditions.mismatch, draw)
        probe = None
        if self.simulator.needs_probe:
            fixed = lax.stop_gradient(design)

            def built(design: dict) -> dict:
                return system.parameters.fabricate(design, conditions.mismatch, draw.fork("mismatch"), carefully)

            tangents = jax.jvp(built, (fixed,), (_irregular(system, fixed),))[1]
            probe = {name: each for name, each in tangents.items() if each.dtype != jax.dtypes.float0}
        return p, u, draw.fork("noise"), probe

    def _one_chip(self, p: Any, u: Any, draw: Draw, probe: Any, conditions: Conditions) -> tuple[PyTree, Array]:
        simulator = self.simulator
        laplace = simulator.dynamics.system.laplace
        if not simulator.solver.stepping and laplace is not None:
            y = laplace(p, u, simulator.solver, simulator.gradient or "forward")
            return y, status_if_finite(y)
        rows = jax.tree.map(jnp.asarray, self.task.trials(u) if self.task.trials else u)
        trials = len(jax.tree.leaves(rows)[0])
        groups = math.ceil(trials / self.lanes)
        lanes = math.ceil(trials / groups)

        def group(numbers: Array) -> tuple[PyTree, Array]:
            chips, inputs, draws, probes = lanewise(
                lambda n: (p, jax.tree.map(lambda leaf: leaf[n], rows), draw.fork(n), probe), numbers
            )
            found: Simulated = simulator(chips, inputs, draws, conditions.noise, conditions.controls, probes)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found.y), found.status

        # The loss needs every trial, so reverse mode simulates each group again, and holds only one at a time.
        numbers = jnp.minimum(jnp.arange(groups * lanes), trials - 1).reshape(groups, lanes)
        y, status = lax.map(jax.checkpoint(group, prevent_cse=False) if groups > 1 else group, numbers)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:trials], y), status.max()

    def losses(self, loss: Loss, runs: Runs) -> Array:
        """The loss of each sample, or NaN where its simulation failed."""

        def total(y: PyTree, p: Any, u: Any) -> Array:
            value = as_real(loss(y, p, u), "The loss")
            if value.size != 1:
                raise ShemError(f"The loss must be one number for a sample, but it has the shape {value.shape}.")
            if self.task.penalty is not None and self.split != "test":
                value = value + self.task.penalty(y, p, u)
            return value.reshape(())

        def score(y: PyTree, p: Any, u: Any, status: Array) -> Array:
            value = carefully(total, y, p, u) if self.simulator.gradient else total(y, p, u)
            return jnp.where(status == 0, value, jnp.nan)

        if self.by_chip:
            return score(*jax.tree.map(lambda leaf: leaf[..., 0], runs[:4]))[None]
        return lanewise(score, *runs[:4])
