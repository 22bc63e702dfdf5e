"""The gradient of a batch, by differentiating each sample's own trajectory."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from shem.engines import runtime
from shem.engines.base import Results, Rows
from shem.engines.ode.adaptive.loop import TANGENTS
from shem.engines.ode.compiled.chunk import Chunk
from shem.engines.ode.compiled.kernel import Kernel
from shem.engines.ode.compiled.plan import Plan
from shem.engines.ode.equations.controls import Controls
from shem.model.draws import Draw
from shem.model.parameters.space import Raw
from shem.model.parameters.trainables import AnalogTrainable
from shem.model.system import checked_times
from shem.model.task import LOSS
from shem.montecarlo.corners import CornerResults
from shem.montecarlo.statistics import tail_weights
from shem.train.gradients.base import Linearised, Losses, Weights
from shem.train.problem import Problem

_TANGENTS = 8  # directions that forward mode follows at once


class Weighted(NamedTuple):
    """Each sample's loss and status, and the gradient of the weighted sum of the losses."""

    losses: np.ndarray
    status: np.ndarray
    gradient: Raw


class Autodiff:
    """The estimator that differentiates the solver. It follows the task's surrogate and early readout, if it has any.

    Where it `follows_measures`, their weights are known only once the batch has been seen. Forward mode then keeps each
    sample's Jacobian, and reverse mode simulates the batch again.
    """

    def __init__(self, problem: Problem, follows_measures: bool) -> None:
        self.problem, self.follows_measures = problem, follows_measures
        self._experiment, self._space, self._training = experiment, space, _ = problem
        self._engine, self._programs = experiment.equations, experiment.equations.programs
        early = experiment.task.train_readout
        self._times = None if early is None else checked_times(early)
        self._kernels: dict[tuple[str, int, bool], Kernel] = {}
        self._controls: WeakKeyDictionary[Plan, Controls | None] = WeakKeyDictionary()
        analog = all(isinstance(each, AnalogTrainable) for each in space.trainables.values())
        self._uniform = self._programs.uniform and analog  # all samples are alike, so one stands for them
        self._keeps_jacobian = follows_measures and experiment.resolved_gradient == "forward"

    def kernel(self, plan: Plan, differentiated: bool = True) -> Kernel:
        """Return the compiled training step under a plan."""
        key = (plan.solver.name, plan.halvings, differentiated)
        if key not in self._kernels:
            batch = self._training.samples
            gradient = self._experiment.resolved_gradient if differentiated else None
            samples = int(np.ceil(batch * self._training.tail)) if differentiated else batch
            chunk = self._programs.chunk_for(plan, "train", samples, gradient, self._times, alike=self._uniform)
            differentiate = self._with_jacobian if self._keeps_jacobian else self._with_gradient

            def function(shared: tuple, rows: Rows, weight: Weights) -> tuple:
                if not differentiated:
                    return (self._results(chunk, shared, rows), ()), ()
                return differentiate(chunk, shared, rows, weight)

            self._kernels[key] = chunk.kernel(function, "the training step")
        return self._kernels[key]

    def compile_ahead(self, raw: Raw) -> None:
        """Compile the step on another core, while this one compiles for the pilots."""
        plan = self._engine.likely_plan() if runtime.cores() > 1 and jax.process_count() == 1 else None
        if plan is not None and (self._keeps_jacobian or not self.follows_measures):
            weights = None if self._keeps_jacobian else {LOSS: np.ones(1)}
            self.kernel(plan).compile_ahead(self._shared(raw, 0, plan), self._programs.pilot_rows(1), weights)

    def _shared(self, raw: Raw, step: int, plan: Plan) -> tuple:
        """Return what all rows of a step share: the raw numbers, the Gumbel temperature and the conditions."""
        if plan not in self._controls:
            self._controls[plan] = self._programs.controls(plan, self._times)
        conditions = self._programs.conditions(self.problem.batch(step))._replace(controls=self._controls[plan])
        return raw, self._training.gumbel.temperature(step, self._training.steps), conditions

    def _rows(self, raw: Raw, step: int, index: np.ndarray) -> Rows:
        design = self._space.decode(raw) if self._programs.system.parameters.trims else {}
        return self._experiment.rows(design, index[:1] if self._uniform else index, self.problem.batch(step))

    def _run(
        self, raw: Raw, step: int, rows: Rows, weights: Weights | None, differentiated: bool = True
    ) -> tuple[Results, dict[str, Raw], Raw]:
        """Return the results, each row's Jacobian if that is kept, and the gradient."""

        def work(plan: Plan) -> tuple[tuple, np.ndarray]:
            kernel = self.kernel(plan, differentiated)
            (results, jacobian), gradient = kernel(self._shared(raw, step, plan), rows, weights)
            return (results, jacobian, gradient), results.status

        return self._engine.plan_near(self._space.decode(raw)).carry_out(work)[0]

    def _by_corner(self, results: Results, rows: Rows, samples: int) -> CornerResults:
        chips = CornerResults.of(results, self._experiment.task, rows)
        return chips.repeated(samples) if self._uniform else chips

    def _by_row(self, weights: np.ndarray) -> np.ndarray:
        """Return a weight for each row, from [corners, samples]."""
        return weights.sum(1) if self._uniform else weights.ravel()

    def _unfrozen(self, gradient: Raw) -> Raw:
        return {name: np.where(free, gradient[name], 0.0) for name, free in self._space.free.items()}

    def __call__(self, raw: Raw, step: int, index: np.ndarray, weights: np.ndarray | None) -> Weighted:
        """Simulate these samples, with a gradient if there are `weights`. A loss is the mean over the corners."""
        rows, corners = self._rows(raw, step, index), max(1, len(self._experiment.task.corners))
        by_row = None if weights is None else {LOSS: self._by_row(np.tile(weights / corners, (corners, 1)))}
        results, _, gradient = self._run(raw, step, rows, by_row, differentiated=by_row is not None)
        chips = self._by_corner(results, rows, len(index))
        return Weighted(chips.losses.mean(0), chips.status.max(0), self._unfrozen(gradient) if by_row else {})

    def losses(self, raw: Raw, step: int) -> Losses:
        tail, index = self._training.tail, np.arange(self._training.samples)
        whole = self(raw, step, index, None if tail < 1 else np.full(len(index), 1 / len(index)))

        def gradient_over(kept: np.ndarray) -> Raw:
            if tail == 1 and kept.all():
                return whole.gradient
            # A sample's draws follow from its number, so the ones that count can be simulated again on their own.
            weights = tail_weights(whole.losses[kept], tail)
            return self(raw, step, index[kept][weights > 0], weights[weights > 0]).gradient

        return Losses(whole.losses[None], whole.status, gradient_over)

    def linearised(self, raw: Raw, step: int, index: np.ndarray | None = None) -> Linearised:
        """Linearise the samples with these numbers, by default the whole batch."""
        index = np.arange(self._training.samples) if index is None else index
        rows = self._rows(raw, step, index)
        results, jacobian, _ = self._run(raw, step, rows, None, differentiated=self._keeps_jacobian)

        def pull_back(weights: Weights) -> Raw:
            by_row = {name: self._by_row(each) for name, each in weights.items()}
            counted = np.any([each != 0 for each in by_row.values()], axis=0)
            if not counted.any():
                return {name: np.zeros(value.shape) for name, value in raw.items()}
            if self._keeps_jacobian:
                parts = {key: [jacobian[n][key][..., w != 0] @ w[w != 0] for n, w in by_row.items()] for key in raw}
                return self._unfrozen({key: np.sum(each, axis=0) for key, each in parts.items()})
            whole = {name: by_row.get(name, np.zeros(counted.shape)) for name in results.surrogates}
            _, _, gradient = self._run(raw, step, *jax.tree.map(itemgetter(counted), (rows, whole)))
            return self._unfrozen(gradient)

        return Linearised(self._by_corner(results, rows, len(index)), pull_back)

    def _results(self, chunk: Chunk, shared: tuple, rows: Rows) -> Results:
        raw, temperature, conditions = shared

        def design_of(draw: Draw) -> dict[str, Array]:
            return self._space.relax(raw, draw, temperature, self._training.gumbel.straight_through)

        return chunk.results(chunk.task.surrogate or chunk.task.loss, chunk.run(design_of, conditions, rows))

    def _with_jacobian(self, chunk: Chunk, shared: tuple, rows: Rows, weights: Weights) -> tuple:
        def surrogates(raw: PyTree) -> tuple[PyTree, Results]:
            results = self._results(chunk, (raw, *shared[1:]), rows)
            return results.surrogates, results

        jacobian, results = _forward(surrogates, shared[0])
        return (results, jacobian), ()

    def _with_gradient(self, chunk: Chunk, shared: tuple, rows: Rows, weights: Weights) -> tuple:
        def total(raw: PyTree) -> tuple[Array, Results]:
            results = self._results(chunk, (raw, *shared[1:]), rows)
            values = results.surrogates if self.follows_measures else {LOSS: results.loss}
            return jnp.stack([values[name] @ each for name, each in weights.items()]).sum(), results

        forward = chunk.integrator.gradient == "forward"
        gradient, results = _forward(total, shared[0]) if forward else jax.grad(total, has_aux=True)(shared[0])
        return (results, ()), gradient


def _forward(function: Callable[[PyTree], tuple[PyTree, PyTree]], raw: PyTree) -> tuple[PyTree, PyTree]:
    """Return the Jacobian of each leaf of the function's first result, with the axes of `raw` first, and its second."""
    flat, unravel = ravel_pytree(raw)

    def along(position: Array) -> tuple[PyTree, PyTree]:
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

    def by_name(derivatives: Array) -> PyTree:
        return (unravel if derivatives.ndim == 1 else jax.vmap(unravel, 1, -1))(derivatives[: len(flat)])

    return jax.tree.map(by_name, found[0]), jax.tree.map(itemgetter(0), found[1])
