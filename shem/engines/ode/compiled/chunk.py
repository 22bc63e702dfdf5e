"""One chunk of Monte Carlo samples: build the chips, draw their inputs, simulate, and score."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from shem.engines.base import Results, Rows
from shem.engines.chips import ChipBuilder, Conditions
from shem.engines.ode.adaptive.loop import Trajectory
from shem.engines.ode.compiled.integrator import Integrator, Simulated, status_if_finite
from shem.engines.ode.compiled.kernel import ChunkFunction, Kernel
from shem.engines.ode.equations.controls import is_double
from shem.engines.ode.equations.online import Measurement, Presence
from shem.engines.ode.equations.operating_point import OperatingPoint
from shem.engines.ode.linalg.newton import Root
from shem.engines.ode.measuring.noise import Strengths
from shem.engines.ode.measuring.passes import MeasuredChip, Measurements, Measuring, measures_read, presence_of
from shem.errors import ShemError
from shem.jaxpr.batching import vmap_last
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.measures.cautions import START
from shem.model.draws import Draw
from shem.model.system import System
from shem.model.task import LOSS, Loss, Task
from shem.model.values import as_real

Values = dict[str, Array]  # of parameters, by name
DesignOf = Callable[[Draw], PyTree]  # the design that a sample is built to, or all those among which its row chooses


class Runs(NamedTuple):
    """A chunk's simulations, with the samples on the last axis."""

    y: PyTree
    p: Values
    u: PyTree
    status: Array
    measurements: Measurements
    trajectory: Trajectory | None = None
    start: Array | None = None  # the caution of a steady start


class _Prepared(NamedTuple):
    """A chip that is ready to be simulated."""

    p: Values
    u: PyTree
    draw: Draw  # of its noise
    probe: Values | None  # a tangent of `p`, if the integrator needs one
    changes: dict[str, Values]  # the derivative of `p` in each stimulus of a small-signal measure
    rest: Root | None = None  # its operating point without noise, if that is looked at


def _probe_direction(system: System, design: Values) -> Values:
    """Return a fixed direction in which each element moves by its own amount towards the middle of its range."""
    generator = np.random.default_rng(0)
    return {
        name: trainable.reach(design[name]) * generator.uniform(0.2, 1, trainable.shape)
        for name, trainable in system.parameters.trainables.items()
    }


def with_noises(system: System, p: Values, u: PyTree, draw: Draw, conditions: Conditions) -> Values:
    """Return `p` with the system's coloured noises added, if they are on."""
    strength = conditions.coloured
    return p if strength is None else system.with_noises(p, u, draw.fork("coloured"), strength)


@dataclass(frozen=True)
class Chunk:
    """Simulates `lanes` runs side by side: that many samples, or that many trials of one chip.

    Without `measuring`, it takes no measures.
    """

    integrator: Integrator
    task: Task
    split: str
    lanes: int
    measuring: Measuring | None

    @property
    def by_chip(self) -> bool:
        """Whether the chunk holds one chip, as with trials or the Laplace method, and not one in each lane."""
        return self.task.trials is not None or not self.integrator.solver.stepping

    @property
    def width(self) -> int:
        """The number of samples in the chunk."""
        return 1 if self.by_chip else self.lanes

    def kernel(self, function: ChunkFunction, purpose: str = "the simulation") -> Kernel:
        """Return the kernel that maps `function`, which runs this chunk, over a whole batch."""
        return Kernel(function, self.width, purpose, self.integrator.uses_adaptive_loop)

    def _each(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """Apply a function of one sample to arguments that have the samples on their last axis."""
        if not self.by_chip:
            return vmap_last(function, *arguments)
        return jax.tree.map(lambda leaf: leaf[..., None], function(*jax.tree.map(itemgetter((..., 0)), arguments)))

    def run(self, design_of: DesignOf, conditions: Conditions, rows: Rows) -> Runs:
        """Build the rows' chips, simulate them, and take their measures."""

        def prepare(row: Rows) -> _Prepared:
            return self._prepare(design_of, conditions, row)

        if self.by_chip:
            chip = prepare(jax.tree.map(itemgetter(0), rows))
            y, status, start = self._one_chip(chip, conditions)
            measured = MeasuredChip(chip.p, chip.u, {})
            measurements = self.measuring.known_after(1, {}, y, [], measured) if self.measuring else {}
            return jax.tree.map(
                lambda leaf: leaf[..., None], Runs(y, chip.p, chip.u, status, measurements, None, start)
            )
        chips = self._with_rest(vmap_last(prepare, rows), conditions)
        if self.measuring is None:
            y, status, trajectory = self._simulate(self.integrator, chips, conditions)
            runs = Runs(y, chips.p, chips.u, status, {}, trajectory)
        else:
            runs = self._measured(self.measuring, chips, conditions)
        return runs._replace(start=self._start_caution(chips, conditions, runs.trajectory))

    @property
    def _checks_start(self) -> bool:
        return self.integrator.dynamics.system.start == "steady" and self.integrator.gradient is None

    def _operating_point(self, chip: _Prepared, conditions: Conditions) -> OperatingPoint:
        system = self.integrator.dynamics.system
        return OperatingPoint(system, system.without_noises(chip.p), chip.u, conditions.controls.sizes)

    def _with_rest(self, chips: _Prepared, conditions: Conditions) -> _Prepared:
        if not (self._checks_start or (self.measuring and self.measuring.linearises)):
            return chips
        return chips._replace(rest=vmap_last(lambda chip: self._operating_point(chip, conditions).solve(), chips))

    def _start_caution(self, chips: _Prepared, conditions: Conditions, trajectory: Trajectory | None) -> Array | None:
        def of_one(chip: _Prepared, last: Array) -> Array:
            assert chip.rest is not None
            return self._operating_point(chip, conditions).caution_of_start(chip.rest, last)

        return vmap_last(of_one, chips, trajectory.last) if self._checks_start and trajectory else None

    def _simulate(self, integrator: Integrator, chips: _Prepared, conditions: Conditions) -> Simulated:
        return integrator(chips.p, chips.u, chips.draw, conditions.noise, conditions.controls, chips.probe)

    def _measured(self, measuring: Measuring, chips: _Prepared, conditions: Conditions) -> Runs:
        """Simulate the chips once for each pass that the measures need."""
        sizes = conditions.controls and conditions.controls.sizes
        strengths = Strengths(conditions.noise, 1.0 if conditions.coloured is None else conditions.coloured)

        def known_after(
            number: int, measurements: Measurements, y: PyTree, trajectory: Trajectory | None
        ) -> Measurements:
            def of_one(measurements: Measurements, y: PyTree, online_states: list, chip: _Prepared) -> Measurements:
                measured = MeasuredChip(chip.p, chip.u, chip.changes, chip.rest, sizes, strengths)
                return measuring.known_after(number, measurements, y, online_states, measured)

            return vmap_last(of_one, measurements, y, trajectory.online_states if trajectory else [], chips)

        measurements, passes = known_after(0, {}, None, None), []
        for number, dynamics in enumerate(measuring.passes, 1):
            informed = chips._replace(p=measuring.for_pass(number, chips.p, measurements))
            passes.append(self._simulate(replace(self.integrator, dynamics=dynamics), informed, conditions))
            measurements = known_after(number, measurements, passes[0].y, passes[-1].trajectory)
        status = jnp.stack([each.status for each in passes]).max(0)
        return Runs(passes[0].y, chips.p, chips.u, status, measurements, passes[0].trajectory)

    def _prepare(self, design_of: DesignOf, conditions: Conditions, row: Rows) -> _Prepared:
        dynamics, system = self.integrator.dynamics, self.integrator.dynamics.system
        chip = ChipBuilder(system.parameters, self.task, conditions, row, self.split)
        design = design_of(chip.draw.fork("design"))
        if row.design is not None:
            design = jax.tree.map(itemgetter(row.design), design)
        if (
            self.integrator.gradient
            and self.integrator.uses_adaptive_loop
            and (dynamics.has_breakpoints or dynamics.switches)
        ):
            # Breakpoints that coincide are passed as one, which would credit each one's move to the other's trainable.
            nudge, direction = (1e-9 if is_double() else 2e-5), _probe_direction(system, lax.stop_gradient(design))
            design = {name: value + nudge * direction[name] for name, value in design.items()}
        p, u, draw, probe = chip.values(design), chip.input(), chip.draw_in_use.fork("noise"), None
        if self.integrator.needs_probe:
            fixed = lax.stop_gradient(design)
            tangents = jax.jvp(chip.values, (fixed,), (_probe_direction(system, fixed),))[1]
            probe = {name: each for name, each in tangents.items() if each.dtype != jax.dtypes.float0}
        changes = {name: chip.derivatives(design, name) for name in (self.measuring.stimuli if self.measuring else ())}
        return _Prepared(p if self.by_chip else with_noises(system, p, u, draw, conditions), u, draw, probe, changes)

    def _one_chip(self, chip: _Prepared, conditions: Conditions) -> tuple[PyTree, Array, Array | None]:
        """Return the outputs of all of one chip's trials, its status, and the caution of their starts."""
        integrator, system = self.integrator, self.integrator.dynamics.system
        if not integrator.solver.stepping and system.laplace is not None:
            y = system.laplace(chip.p, chip.u, integrator.solver, integrator.gradient or "forward")
            return y, status_if_finite(y), None
        inputs = jax.tree.map(jnp.asarray, self.task.trials(chip.u) if self.task.trials else chip.u)
        trials = len(jax.tree.leaves(inputs)[0])
        groups = math.ceil(trials / self.lanes)
        lanes = math.ceil(trials / groups)

        def trial(number: Array) -> _Prepared:
            u, draw = jax.tree.map(itemgetter(number), inputs), chip.draw.fork(number)
            return chip._replace(p=with_noises(system, chip.p, u, draw, conditions), u=u, draw=draw)

        def group(numbers: Array) -> tuple[PyTree, Array, Array | None]:
            chips = self._with_rest(vmap_last(trial, numbers), conditions)
            found = self._simulate(integrator, chips, conditions)
            start = self._start_caution(chips, conditions, found.trajectory)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found.y), found.status, start

        # The loss needs every trial, so reverse mode simulates each group again, and holds only one at a time.
        numbers = jnp.minimum(jnp.arange(groups * lanes), trials - 1).reshape(groups, lanes)
        y, status, start = lax.map(jax.checkpoint(group, prevent_cse=False) if groups > 1 else group, numbers)
        y = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:trials], y)
        return y, status.max(), None if start is None else jnp.bitwise_or.reduce(start.ravel())

    def _loss(self, loss: Loss | None, y: PyTree, p: Values, u: PyTree, measurements: Measurements) -> Measurement:
        def total(known: dict, y: PyTree, p: Values, u: PyTree) -> Array:
            value = jnp.zeros(()) if loss is None else as_real(loss(y, p | known, u), "The loss")
            if value.size != 1:
                raise ShemError(f"The loss must be one number for a sample, but it has the shape {value.shape}.")
            if self.task.penalty is not None and self.split != "test":
                value = value + self.task.penalty(y, p | known, u)
            return value.reshape(())

        known = {name: each.value for name, each in measurements.items()}
        needs = measures_read(total, known, y, p, u)[0] if known else ()
        value = with_safe_derivatives(total, known, y, p, u) if self.integrator.gradient else total(known, y, p, u)
        return Measurement(value, presence_of(needs, measurements))

    def results(self, loss: Loss | None, runs: Runs) -> Results:
        """Score the runs by this `loss`, which may be the task's surrogate."""
        task, trims = self.task, self.integrator.dynamics.system.parameters.trims
        kept = {*task.reported, *(trim.by for trim in trims.values())}

        def score(y: PyTree, p: Values, u: PyTree, status: Array, measurements: Measurements) -> Results:
            measurements = measurements | {LOSS: self._loss(loss, y, p, u, measurements)}

            def value(name: str, worst: Presence) -> Array:
                return jnp.where(
                    (status == 0) & (measurements[name].presence <= worst), measurements[name].value, jnp.nan
                )

            surrogates = {name: value(name, Presence.SURROGATE) for name in (LOSS, *task.specs) if task.specs}
            measures = {name: value(name, Presence.PRESENT) for name in sorted(kept)}
            cautions = {name: each.caution for name, each in measurements.items() if each.caution is not None}
            return Results(value(LOSS, Presence.PRESENT), status, measures, surrogates, cautions)

        results = self._each(score, runs.y, runs.p, runs.u, runs.status, runs.measurements)
        return results if runs.start is None else results._replace(cautions=results.cautions | {START: runs.start})
