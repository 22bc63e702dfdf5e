"""The training objective and its gradient on one batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from shem.errors import ShemError
from shem.model.draws import Draw
from shem.model.space import Raw, Space
from shem.model.system import checked_times
from shem.montecarlo.chunk import Chunk
from shem.montecarlo.experiment import MonteCarlo
from shem.montecarlo.kernel import Kernel
from shem.montecarlo.statistics import tail_weights
from shem.train.settings import Training

_TANGENTS = 8  # directions that forward mode follows at once

UNSTABLE = (
    "If the circuit itself is unstable, narrow its bounds or lower the flaws. A lognormal mismatch never makes a "
    "value negative."
)


class Divergence(ShemError):
    """Simulations, or their gradient, were not finite."""


class Batch(NamedTuple):
    value: float
    gradient: Raw
    failed: int


def remedy(experiment: MonteCarlo) -> str:
    """What to change when simulations fail."""
    solver = experiment.resolved_solver
    if solver.name == "laplace":
        return (
            "The Laplace sum did not converge, or mismatch made a value negative. Lower the mismatch, raise "
            "solver.rtol, or choose solver=rk4."
        )
    if solver.adaptive:
        first = "Raise solver.max_steps" + (", choose solver=stiff" if solver.name != "stiff" else "")
    else:
        first = f"Raise solver.steps (now {solver.steps}), choose solver=stiff"
    return f"{first} or precision=float64. {UNSTABLE}"


class Objective:
    def __init__(self, experiment: MonteCarlo, space: Space, training: Training) -> None:
        self._experiment, self._space, self._training = experiment, space, training
        worst = int(np.ceil(training.batch_size * training.tail))
        early = experiment.task.train_readout
        times = None if early is None else checked_times(early)
        self._differentiated = experiment.chunk_for("train", worst, experiment.resolved_gradient, times)
        self._plain = experiment.chunk_for("train", training.batch_size, None, times)
        self.kernel = Kernel(self._with_gradient, self._differentiated.width)
        self._forward = Kernel(
            lambda shared, index, _: (self._losses(self._plain, shared, index), ()), self._plain.width
        )

    def __call__(self, raw: Raw, step: int) -> Batch:
        training = self._training
        shared = (raw, training.gumbel.temperature(step, training.steps), self._experiment.conditions("train", step))
        index = np.arange(training.batch_size)
        gradient = None
        if training.tail < 1:
            losses = self._forward(shared, index)[0]
        else:
            losses, gradient = self.kernel(shared, index, np.full(len(index), 1 / len(index)))
        finite = np.isfinite(losses)
        failed = len(index) - int(finite.sum())
        if failed > training.max_failed * len(index) or not finite.any():
            raise Divergence(
                f"{failed} of {len(index)} samples failed at step {step + 1}: their simulation or loss was not finite. "
                f"{remedy(self._experiment)} To leave a share of such samples out, set train.max_failed."
            )
        weights = tail_weights(losses[finite], training.tail)
        if gradient is None or failed:
            # A sample's draws follow from its number, so the ones that count can be simulated again on their own.
            gradient = self.kernel(shared, index[finite][weights > 0], weights[weights > 0])[1]
        bad = [name for name, free in self._space.free.items() if not np.isfinite(gradient[name][free]).all()]
        if bad:
            raise Divergence(
                f"The gradient of {', '.join(bad)} was not finite at step {step + 1}, though {finite.sum()} of "
                f"{len(index)} losses were. Look for a sqrt, log or division at 0, or try precision=float64"
                + (" or gradient=checkpoint." if self._experiment.gradient == "adjoint" else ".")
            )
        gradient = {name: np.where(free, gradient[name], 0.0) for name, free in self._space.free.items()}
        return Batch(float(weights @ losses[finite]), gradient, failed)

    def _losses(self, chunk: Chunk, shared: tuple, index: Array) -> Array:
        raw, temperature, conditions = shared

        def design_of(draw: Draw) -> dict:
            return self._space.relax(raw, draw, temperature, self._training.gumbel.straight_through)

        return chunk.losses(chunk.task.surrogate or chunk.task.loss, chunk.run(design_of, conditions, index))

    def _with_gradient(self, shared: tuple, index: Array, weight: Array) -> tuple[Array, Any]:
        raw = shared[0]

        def total(raw: Any) -> tuple[Array, Array]:
            losses = self._losses(self._differentiated, (raw, *shared[1:]), index)
            return losses @ weight, losses

        if self._experiment.resolved_gradient != "forward":
            gradient, losses = jax.grad(total, has_aux=True)(raw)
            return losses, gradient
        flat, unravel = ravel_pytree(raw)

        def along(position: Array) -> tuple[Array, Array]:
            direction = unravel((jnp.arange(len(flat)) == position).astype(flat.dtype))
            return jax.jvp(total, (raw,), (direction,), has_aux=True)[1:]

        together = min(_TANGENTS, len(flat))
        positions = jnp.arange(-(-len(flat) // together) * together).reshape(-1, together)
        slopes, losses = jax.lax.map(jax.vmap(along), positions)
        return losses[0, 0], unravel(slopes.ravel()[: len(flat)])
