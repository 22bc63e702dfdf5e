"""The gradient of a batch's loss, by differentiating each sample's own trajectory."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from shem.model.draws import Draw
from shem.model.space import Raw, Space
from shem.model.system import checked_times
from shem.model.trainables import AnalogTrainable
from shem.montecarlo.chunk import Chunk
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.kernel import Kernel
from shem.montecarlo.plan import Plan
from shem.simulate.march import TANGENTS
from shem.train.settings import Training

_TANGENTS = 8  # directions that forward mode follows at once


class Sloped(NamedTuple):
    losses: np.ndarray
    status: np.ndarray
    gradient: Raw  # of the weighted sum


class Slopes:
    """Training follows the task's surrogate and its early readout, where it has them."""

    def __init__(self, experiment: MonteCarlo, space: Space, training: Training) -> None:
        self._experiment, self._space, self._training = experiment, space, training
        early = experiment.task.train_readout
        self._times = None if early is None else checked_times(early)
        self._kernels: dict[tuple, Kernel] = {}
        analog = all(isinstance(each, AnalogTrainable) for each in space.trainables.values())
        self._uniform = experiment.rig.uniform and analog

    def kernel(self, plan: Plan, differentiated: bool = True) -> Kernel:
        key = (plan.solver.name, differentiated)
        if key not in self._kernels:
            experiment, batch = self._experiment, self._training.samples
            gradient = experiment.resolved_gradient if differentiated else None
            samples = int(np.ceil(batch * self._training.tail)) if differentiated else batch
            chunk = experiment.rig.chunk_for(plan, "train", samples, gradient, self._times)

            def function(shared: tuple, index: Array, weight: Array) -> tuple:
                if differentiated:
                    return self._with_gradient(chunk, shared, index, weight)
                return self._losses(chunk, shared, index), ()

            self._kernels[key] = Kernel(function, chunk.width, "the training step")
        return self._kernels[key]

    def _run(self, raw: Raw, step: int, index: np.ndarray, weights: np.ndarray | None) -> Sloped:
        experiment, training = self._experiment, self._training
        conditions = experiment.conditions("train", step, first=step * training.samples)
        temperature, count = training.gumbel.temperature(step, training.steps), len(index)
        if self._uniform:
            index, weights = index[:1], None if weights is None else weights.sum(keepdims=True)

        def work(plan: Plan) -> tuple[tuple, np.ndarray]:
            shared = (raw, temperature, conditions._replace(controls=experiment.rig.controls(plan, self._times)))
            (losses, status), gradient = self.kernel(plan, weights is not None)(shared, index, weights)
            return (losses, gradient), status

        (losses, gradient), status = experiment.plan.carry_out(work)
        return Sloped(np.resize(losses, count), np.resize(status, count), gradient)

    def losses(self, raw: Raw, step: int, index: np.ndarray) -> Sloped:
        """Without a gradient."""
        return self._run(raw, step, index, None)

    def __call__(self, raw: Raw, step: int, index: np.ndarray, weights: np.ndarray) -> Sloped:
        found = self._run(raw, step, index, weights)
        return found._replace(
            gradient={name: np.where(free, found.gradient[name], 0.0) for name, free in self._space.free.items()}
        )

    def _losses(self, chunk: Chunk, shared: tuple, index: Array) -> tuple[Array, Array]:
        raw, temperature, conditions = shared

        def design_of(draw: Draw) -> dict:
            return self._space.relax(raw, draw, temperature, self._training.gumbel.straight_through)

        runs = chunk.run(design_of, conditions, index)
        return chunk.losses(chunk.task.surrogate or chunk.task.loss, runs), runs.status

    def _with_gradient(self, chunk: Chunk, shared: tuple, index: Array, weight: Array) -> tuple[tuple, Any]:
        raw = shared[0]

        def total(raw: Any) -> tuple[Array, tuple]:
            losses, status = self._losses(chunk, (raw, *shared[1:]), index)
            return losses @ weight, (losses, status)

        if chunk.simulator.gradient != "forward":
            gradient, each = jax.grad(total, has_aux=True)(raw)
            return each, gradient
        flat, unravel = ravel_pytree(raw)

        def along(position: Array) -> tuple[Array, tuple]:
            direction = unravel((jnp.arange(len(flat)) == position).astype(flat.dtype))
            return jax.jvp(total, (raw,), (direction,), has_aux=True)[1:]

        if len(flat) == 1:  # which saves a third of the tracing
            slope, each = along(jnp.zeros((), int))
            return each, unravel(slope[None])
        together = min(_TANGENTS, len(flat))
        positions = jnp.arange(-(-len(flat) // together) * together).reshape(-1, together)
        group = jax.vmap(along, axis_name=TANGENTS)
        slopes, each = jax.lax.map(group, positions) if len(positions) > 1 else group(positions[0])
        first = jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1])[0], each)
        return first, unravel(slopes.ravel()[: len(flat)])
