"""The gradient of a batch, by differentiating each sample's own trajectory."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from shem.engines import runtime
from shem.engines.base import Occasion, Results, Rows
from shem.engines.ode.adaptive.loop import TANGENTS
from shem.engines.ode.compiled.chunk import Chunk
from shem.engines.ode.compiled.kernel import Kernel
from shem.engines.ode.compiled.plan import Plan
from shem.engines.ode.equations.controls import Controls
from shem.model.draws import Draw
from shem.model.parameters.space import Raw, Space
from shem.model.parameters.trainables import AnalogTrainable
from shem.model.system import checked_times
from shem.model.task import LOSS
from shem.montecarlo.corners import CornerResults
from shem.montecarlo.experiment import MonteCarlo
from shem.train.settings import Training

Weights = dict[str, np.ndarray]  # for some of a sheet's guides, and shaped like them

_TANGENTS = 8  # directions that forward mode follows at once


class Sloped(NamedTuple):
    losses: np.ndarray
    status: np.ndarray
    gradient: Raw  # of the weighted sum


class Linearised(NamedTuple):
    """A batch, and the function from weights to the gradient of the weighted sum of its guides."""

    sheet: CornerResults
    pull_back: Callable[[Weights], Raw]


class Autodiff:
    """Training follows the task's surrogate and its early readout, where it has them.

    The weights of a yield are known only once the batch has been seen. Forward mode then keeps each sample's slopes,
    and reverse mode simulates the batch again.
    """

    def __init__(self, experiment: MonteCarlo, space: Space, training: Training) -> None:
        self._experiment, self._space, self._training = experiment, space, training
        self._engine, self._programs = experiment.equations, experiment.equations.programs
        early = experiment.task.train_readout
        self._times = None if early is None else checked_times(early)
        self._kernels: dict[tuple, Kernel] = {}
        self._controls: WeakKeyDictionary[Plan, Controls | None] = WeakKeyDictionary()
        analog = all(isinstance(each, AnalogTrainable) for each in space.trainables.values())
        self._uniform = self._programs.uniform and analog
        self._by_guides = training.objective == "yield"
        self._keeps_slopes = self._by_guides and experiment.resolved_gradient == "forward"

    def kernel(self, plan: Plan, differentiated: bool = True) -> Kernel:
        key = (plan.solver.name, differentiated)
        if key not in self._kernels:
            batch = self._training.samples
            gradient = self._experiment.resolved_gradient if differentiated else None
            samples = int(np.ceil(batch * self._training.tail)) if differentiated else batch
            chunk = self._programs.chunk_for(plan, "train", samples, gradient, self._times, alike=self._uniform)

            def function(shared: tuple, rows: Rows, weight: Any) -> tuple:
                if not differentiated:
                    return (self._results(chunk, shared, rows), ()), ()
                return (self._with_slopes if self._keeps_slopes else self._with_gradient)(chunk, shared, rows, weight)

            self._kernels[key] = chunk.kernel(function, "the training step")
        return self._kernels[key]

    def compile_ahead(self, raw: Raw) -> None:
        """Compile the step on another core, while this one compiles for the pilots."""
        plan = self._engine.likely_plan() if runtime.cores() > 1 and jax.process_count() == 1 else None
        if plan is not None and (self._keeps_slopes or not self._by_guides):
            weights = None if self._keeps_slopes else {LOSS: np.ones(1)}
            self.kernel(plan).compile_ahead(self._shared(raw, 0, plan), self._programs.pilot_rows(1), weights)

    def _shared(self, raw: Raw, step: int, plan: Plan) -> tuple:
        if plan not in self._controls:
            self._controls[plan] = self._programs.controls(plan, self._times)
        conditions = self._programs.conditions(self._occasion(step))._replace(controls=self._controls[plan])
        return raw, self._training.gumbel.temperature(step, self._training.steps), conditions

    def _occasion(self, step: int) -> Occasion:
        return self._experiment.occasion("train", step, first=step * self._training.samples)

    def _rows(self, raw: Raw, step: int, index: np.ndarray) -> Rows:
        design = self._space.decode(raw) if self._programs.system.parameters.trims else {}
        return self._experiment.rows(design, index[:1] if self._uniform else index, self._occasion(step))

    def _run(
        self, raw: Raw, step: int, rows: Rows, weights: Any, differentiated: bool = True
    ) -> tuple[Results, Any, Raw]:
        """The results, the slopes of each row if they are kept, and the gradient."""

        def work(plan: Plan) -> tuple[tuple, np.ndarray]:
            (results, slopes), gradient = self.kernel(plan, differentiated)(
                self._shared(raw, step, plan), rows, weights
            )
            return (results, slopes, gradient), results.status

        return self._engine.plan_near(self._space.decode(raw)).carry_out(work)[0]

    def _sheet(self, results: Results, rows: Rows, samples: int) -> CornerResults:
        sheet = CornerResults.of(results, self._experiment.task, rows)
        return sheet.repeated(samples) if self._uniform else sheet

    def _for_rows(self, weights: np.ndarray) -> np.ndarray:
        """From [corners, samples]."""
        return weights.sum(1) if self._uniform else weights.ravel()

    def _unfrozen(self, gradient: Raw) -> Raw:
        return {name: np.where(free, gradient[name], 0.0) for name, free in self._space.free.items()}

    def losses(self, raw: Raw, step: int, index: np.ndarray) -> Sloped:
        """Without a gradient."""
        rows = self._rows(raw, step, index)
        sheet = self._sheet(self._run(raw, step, rows, None, differentiated=False)[0], rows, len(index))
        return Sloped(sheet.losses.mean(0), sheet.status.max(0), {})

    def __call__(self, raw: Raw, step: int, index: np.ndarray, weights: np.ndarray) -> Sloped:
        """Each sample's loss is the mean over the corners."""
        rows, corners = self._rows(raw, step, index), max(1, len(self._experiment.task.corners))
        by_row = self._for_rows(np.tile(weights / corners, (corners, 1)))
        results, _, gradient = self._run(raw, step, rows, {LOSS: by_row})
        sheet = self._sheet(results, rows, len(index))
        return Sloped(sheet.losses.mean(0), sheet.status.max(0), self._unfrozen(gradient))

    def linearised(self, raw: Raw, step: int, index: np.ndarray) -> Linearised:
        rows = self._rows(raw, step, index)
        results, slopes, _ = self._run(raw, step, rows, None, differentiated=self._keeps_slopes)

        def pull_back(weights: Weights) -> Raw:
            by_row = {name: self._for_rows(each) for name, each in weights.items()}
            counted = np.any([each != 0 for each in by_row.values()], axis=0)
            if not counted.any():
                return {name: np.zeros(value.shape) for name, value in raw.items()}
            if self._keeps_slopes:
                parts = [
                    {key: slope[..., each != 0] @ each[each != 0] for key, slope in slopes[name].items()}
                    for name, each in by_row.items()
                ]
                return self._unfrozen({key: np.sum([part[key] for part in parts], axis=0) for key in raw})
            whole = {name: by_row.get(name, 0.0 * counted) for name in results.surrogates}
            return self._unfrozen(self._run(raw, step, *jax.tree.map(itemgetter(counted), (rows, whole)))[2])

        return Linearised(self._sheet(results, rows, len(index)), pull_back)

    def _results(self, chunk: Chunk, shared: tuple, rows: Rows) -> Results:
        raw, temperature, conditions = shared

        def design_of(draw: Draw) -> dict:
            return self._space.relax(raw, draw, temperature, self._training.gumbel.straight_through)

        return chunk.results(chunk.task.surrogate or chunk.task.loss, chunk.run(design_of, conditions, rows))

    def _with_slopes(self, chunk: Chunk, shared: tuple, rows: Rows, _: Any) -> tuple[tuple, Any]:
        def surrogates(raw: Any) -> tuple[Any, Results]:
            results = self._results(chunk, (raw, *shared[1:]), rows)
            return results.surrogates, results

        slopes, results = _forward(surrogates, shared[0])
        return (results, slopes), ()

    def _with_gradient(self, chunk: Chunk, shared: tuple, rows: Rows, weights: dict) -> tuple[tuple, Any]:
        def total(raw: Any) -> tuple[Array, Results]:
            results = self._results(chunk, (raw, *shared[1:]), rows)
            values = results.surrogates if self._by_guides else {LOSS: results.loss}
            return jnp.stack([values[name] @ each for name, each in weights.items()]).sum(), results

        forward = chunk.integrator.gradient == "forward"
        gradient, results = _forward(total, shared[0]) if forward else jax.grad(total, has_aux=True)(shared[0])
        return (results, ()), gradient


def _forward(function: Callable[[Any], tuple[Any, Any]], raw: Any) -> tuple[Any, Any]:
    """For each leaf of the function's first result, its slopes, with the axes of `raw` first. And its second result."""
    flat, unravel = ravel_pytree(raw)

    def along(position: Array) -> tuple[Any, Any]:
        direction = unravel((jnp.arange(len(flat)) == position).astype(flat.dtype))
        return jax.jvp(function, (raw,), (direction,), has_aux=True)[1:]

    if len(flat) == 1:  # which saves a third of the tracing
        found = jax.tree.map(lambda leaf: leaf[None], along(jnp.zeros((), int)))
    else:
        together = min(_TANGENTS, len(flat))
        positions = jnp.arange(-(-len(flat) // together) * together).reshape(-1, together)
        group = jax.vmap(along, axis_name=TANGENTS)
        if len(positions) > 1:
            found = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), jax.lax.map(group, positions))
        else:
            found = group(positions[0])

    def by_name(slopes: Array) -> Any:
        return (unravel if slopes.ndim == 1 else jax.vmap(unravel, 1, -1))(slopes[: len(flat)])

    return jax.tree.map(by_name, found[0]), jax.tree.map(itemgetter(0), found[1])
