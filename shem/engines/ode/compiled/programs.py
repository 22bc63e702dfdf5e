"""The compiled programs of one system and task. Seeds and strengths are arguments, so they compile nothing."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from shem.engines import runtime
from shem.engines.base import Occasion, Results, Rows, rows_at_corners, untrimmed
from shem.engines.chips import ChipBuilder, Conditions
from shem.engines.ode.adaptive.loop import Trajectory
from shem.engines.ode.compiled.chunk import Chunk, with_noises
from shem.engines.ode.compiled.chunk_size import CACHE_NUMBERS, lanes_for
from shem.engines.ode.compiled.integrator import Integrator
from shem.engines.ode.compiled.kernel import Kernel, device_count
from shem.engines.ode.compiled.plan import Growth, Plan
from shem.engines.ode.equations.controls import Controls
from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.equations.equation import Equation
from shem.engines.ode.fixed_grid.grid import Grid
from shem.engines.ode.measuring.passes import Measuring
from shem.engines.solver import Solver
from shem.jaxpr.traced import Depends, TracedFunction
from shem.model.draws import Draw, Index, stream_key
from shem.model.flaws import Flaws
from shem.model.parameters.named import Design
from shem.model.parameters.space import Space
from shem.model.system import System
from shem.model.task import Task

SLOTS = 256  # readouts that the programs for pilots and pictures have room for

_FEW_STATES = 8  # up to which the test's program also keeps the states for pilots and pictures


class Scored(NamedTuple):
    """What a scoring program gives for each row. Either part may be left out."""

    results: Results | None
    trajectory: Trajectory | None


def _shapes_of(arrays: Mapping[str, np.ndarray] | None) -> Hashable:
    return None if arrays is None else tuple((name, array.shape) for name, array in arrays.items())


@dataclass(frozen=True, eq=False)
class Programs:
    """Builds each program when it is first needed, and keeps it. `chunk` is the user's number of lanes, if any."""

    system: System
    task: Task
    solver: Solver
    mismatched: bool
    noisy: bool
    chunk: int | None
    _kernels: dict[tuple, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def declared(self) -> Design:
        """The starting design, whatever the seed."""
        return Space(self.system.parameters.trainables).initial

    def conditions(self, occasion: Occasion) -> Conditions:
        """Return the arguments that the programs take for an occasion, but for the solver's controls."""
        strength = occasion.flaws.noise or 0.0
        return Conditions.of(self.system.parameters, occasion, self.mismatched)._replace(
            noise=np.array([term.scale * strength for term in self.system.noise]),
            coloured=np.float64(strength) if self.noisy and self.system.noises else None,
        )

    @property
    def pilot_conditions(self) -> Conditions:
        """The pilots' own seed, with the non-idealities as the system declares them."""
        return self.conditions(Occasion(Flaws(), stream_key(0, "pilot"), "validation"))

    def pilot_rows(self, count: int) -> Rows:
        """Return rows for so many untrimmed chips, which take turns at the corners."""
        rows = rows_at_corners(np.arange(count), self.task, untrimmed(self.system.parameters.trims, count))
        chosen = np.arange(count) + count * (np.arange(count) % max(1, len(self.task.corners)))
        return jax.tree.map(itemgetter(chosen), rows)

    def chip(self, design: Design, conditions: Conditions, row: Rows, split: str) -> tuple[dict[str, Array], PyTree]:
        """Return the parameters and input of one simulation: the first, where a sample has many trials."""
        chip = ChipBuilder(self.system.parameters, self.single_task, conditions, row, split)
        p, u = chip.values(design), chip.input()
        return with_noises(self.system, p, u, chip.draw_in_use.fork("noise"), conditions), u

    def pilot_chip(
        self, design: Design, position: Index = 0, split: str = "validation", corner: Index = 0
    ) -> tuple[dict[str, Array], PyTree]:
        """Return the parameters and input of one pilot simulation."""
        row = jax.tree.map(itemgetter(0), self.pilot_rows(1))
        row = row._replace(sample=position, corner=corner if self.task.corners else None)
        return self.chip(design, self.pilot_conditions, row, split)

    @cached_property
    def single_task(self) -> Task:
        """The task with only the first trial of each sample."""
        sample, trials = self.task.sample or (lambda draw: None), self.task.trials
        if trials is None:
            return self.task
        return replace(self.task, trials=None, sample=lambda draw: jax.tree.map(itemgetter(0), trials(sample(draw))))

    def _chip_by_position(self, position: Index) -> tuple[dict[str, Array], PyTree]:
        return self.pilot_chip(self.declared, position, "train")

    def _at_each_corner(self, function: Callable[[PyTree, PyTree], PyTree]) -> list[PyTree]:
        """Return a function of (p, u) for a pilot of the starting design at each corner, even during a trace."""
        of_corner = jax.jit(lambda corner: function(*self.pilot_chip(self.declared, 0, "train", corner)))
        with jax.ensure_compile_time_eval():
            return [of_corner(np.int32(corner)) for corner in range(max(1, len(self.task.corners)))]

    @property
    def shapes(self) -> tuple:
        """The shapes of one simulation's parameters and input."""
        return self.dynamics.chip_shapes

    @property
    def measuring(self) -> Measuring:
        """The task's measures and their passes. They hold traced code, so there is one for each precision."""
        key = ("measuring", runtime.precision())
        if key not in self._kernels:
            p, u = jax.eval_shape(self._chip_by_position, 0)
            equation = Equation.of(self.system, self.solver.method, self.noisy, p, u)
            self._kernels[key] = Measuring(self.task, equation, self.noisy, p, u, self._at_each_corner)
        return self._kernels[key]

    @property
    def dynamics(self) -> Dynamics:
        """The equations as the first pass integrates them."""
        return self.measuring.passes[0]

    @property
    def gridded_noise(self) -> bool:
        """Whether there are Wiener processes, which are drawn on a grid."""
        return self.dynamics.equation.processes > 0

    @cached_property
    def uniform(self) -> bool:
        """Whether all samples are the same, so that one stands for all."""
        chip = TracedFunction(self._chip_by_position, [np.int32(0)], [Depends.NOISE])
        return not (self.noisy or chip.depends_of(chip.results))

    @cached_property
    def _ignores_split(self) -> bool:
        """Whether one program serves training, validation and test draws."""
        sample = self.task.sample
        if self.task.penalty is not None or sample is None:
            return self.task.penalty is None

        def traced(split: str) -> Any:
            return jax.make_jaxpr(lambda position: sample(Draw((position, position), position, split)))(np.uint32(0))

        first, *others = map(traced, ("test", "validation", "train"))
        return all(
            str(first) == str(other) and all(map(np.array_equal, first.consts, other.consts)) for other in others
        )

    def chunk_for(
        self,
        plan: Plan,
        split: str,
        samples: int,
        gradient: str | None = None,
        times: np.ndarray | None = None,
        alike: bool = False,
        keeps_visits: bool = False,
    ) -> Chunk:
        """Return the chunk that suits this many samples, differentiated by the method `gradient` or not at all.

        Of samples that are `alike`, only one is simulated at each corner.
        """
        times = self.system.readout if times is None else times
        integrator = Integrator(self.dynamics, plan.solver, gradient, times, plan.halvings, keeps_visits)
        corners = max(1, len(self.task.corners))
        most = corners if alike and not self.system.parameters.trims else None
        if self.task.trials:
            lanes = lanes_for(integrator, None, None, self.chunk)
        else:
            lanes = lanes_for(integrator, samples, most, self.chunk, corners)
        return Chunk(integrator, self.task, split, lanes, self.measuring if self.task.measures else None)

    def controls(
        self, plan: Plan, times: np.ndarray | None = None, slots: int = 0, refinable: bool = False
    ) -> Controls | None:
        """Return the adaptive loop's arguments, or None if the plan does without that loop.

        The run is read at `times`, in a program with room for that many `slots`. One that is `refinable` serves every
        level of refinement, and its steps cost a little more.
        """
        times, solver, span = self.system.readout if times is None else times, plan.solver, self.dynamics.span
        if not Integrator(self.dynamics, solver, None, times).uses_adaptive_loop:
            return None
        padding = (0, max(0, slots - times.size))
        return Controls(
            readouts=np.pad(np.ravel(times) / span, padding, constant_values=np.inf),
            reads=np.int32(times.size),
            spacing=np.pad(Grid.for_run(times, solver.steps or 1, span).spacing() / span, padding),
            finest=plan.finest,
            halvings=np.int32(plan.halvings) if refinable or plan.halvings else None,
            guards_growth=np.bool_(plan.growth == Growth.GUARDED),
            longest=plan.longest,
            rtol=solver.rtol,
            atol=solver.atol,
            max_steps=np.int32(solver.max_steps),
            sizes=2.0
            ** np.round(np.log2(plan.sizes)),  # so that a level which a state holds loses no digit to its unit
        )

    def kernel(self, key: tuple[Hashable, ...], build: Callable[[], Kernel]) -> Kernel:
        """Return the kernel under this key, which `build` makes the first time."""
        key = (*key, runtime.precision(), device_count())
        if key not in self._kernels:
            self._kernels[key] = build()
        return self._kernels[key]

    def jitted(self, key: tuple[Hashable, ...], build: Callable[[], Callable]) -> Callable:
        """Return the small function under this key, which is compiled once."""
        if key not in self._kernels:
            self._kernels[key] = jax.jit(build())
        return self._kernels[key]

    @cached_property
    def _test_keeps_states(self) -> bool:
        """Whether the test's program is small enough to serve the pilots and the pictures too."""
        if self.task.trials or self.dynamics.count > _FEW_STATES or self.system.readout.size > SLOTS:
            return False
        if len(self.measuring.passes) > 1 or (loss := self.task.loss) is None:
            return len(self.measuring.passes) == 1
        integrator = Integrator(self.dynamics, self.solver, None, self.system.readout)
        states = jax.tree.map(
            lambda leaf: leaf.update(shape=(integrator.times.size, *leaf.shape)), self.dynamics.shapes
        )

        def loss_of(x: PyTree, p: PyTree, u: PyTree) -> PyTree:
            return loss(integrator.output(x, p, u), p | dict.fromkeys(self.task.measures, jax.numpy.ones(())), u)

        try:
            return getattr(jax.eval_shape(loss_of, states, *self.shapes), "size", 0) == 1
        except Exception:  # a simulation needs no loss, and a test will say what is wrong with this one
            return False

    def score(self, plan: Plan, design: Design, occasion: Occasion, rows: Rows) -> Results:
        """Score the rows, all built to one design."""
        slots = SLOTS if self._test_keeps_states else 0
        controls = self.controls(plan, slots=slots, refinable=True)
        kernel = self._scoring(plan, occasion.split, len(rows.sample), occasion.normals)
        shared = (design, self.conditions(occasion)._replace(controls=controls))
        return kernel(shared, rows, keep=lambda each: each.results)[0]

    def _scoring(self, plan: Plan, split: str, samples: int, normals: Mapping[str, np.ndarray] | None = None) -> Kernel:
        split = "test" if self._ignores_split else split
        chunk = self.chunk_for(plan, split, samples, alike=self.uniform, keeps_visits=self._test_keeps_states)

        def function(shared: tuple, rows: Rows, _: Array) -> tuple[Scored, tuple]:
            runs = chunk.run(lambda _: shared[0], shared[1], rows)
            return Scored(chunk.results(self.task.loss, runs), runs.trajectory if self._test_keeps_states else None), ()

        grid = None if chunk.integrator.uses_adaptive_loop else (plan.solver.steps, plan.halvings)
        key = ("score", plan.solver.name, grid, split, chunk.lanes, _shapes_of(normals))
        return self.kernel(key, lambda: chunk.kernel(function, "the test"))

    def score_each(self, plan: Plan, designs: Design, occasion: Occasion, rows: Rows) -> Results:
        """Score training samples that are each built to the one of the `designs` that their row names."""
        count = len(next(iter(designs.values())))
        chunk = self.chunk_for(plan, "train", count)

        def function(shared: tuple, rows: Rows, _: Array) -> tuple[Results, tuple]:
            runs = chunk.run(lambda _: shared[0], shared[1], rows)
            return chunk.results(self.task.loss, runs), ()

        key = ("each", plan.solver.name, plan.solver.steps, plan.halvings, count, _shapes_of(occasion.normals))
        kernel = self.kernel(key, lambda: chunk.kernel(function, "the perturbed designs"))
        return kernel((designs, self.conditions(occasion)._replace(controls=self.controls(plan))), rows)[0]

    def follow(
        self, plan: Plan, split: str, design: Design, conditions: Conditions, rows: Rows, times: np.ndarray
    ) -> Trajectory:
        """Return the trajectories of single simulations in the adaptive loop, read at any `times`."""
        slots, count = max(SLOTS, times.size), len(rows.sample)
        if self._test_keeps_states and slots == SLOTS:
            kernel = self._scoring(plan, split, count)
        else:
            split = "test" if self._ignores_split else split
            slots = slots if self.dynamics.count * slots < CACHE_NUMBERS else times.size
            room = np.linspace(0, self.dynamics.span, slots + 1)[1:]
            chunk = self.chunk_for(plan, split, count, times=room, keeps_visits=True)
            chunk = replace(chunk, task=self.single_task, measuring=None)

            def function(shared: tuple, rows: Rows, _: Array) -> tuple[Scored, tuple]:
                return Scored(None, chunk.run(lambda _: shared[0], shared[1], rows).trajectory), ()

            key = ("follow", plan.solver.name, split, slots, chunk.lanes)
            kernel = self.kernel(key, lambda: chunk.kernel(function))
        shared = (design, conditions._replace(controls=self.controls(plan, times, slots, refinable=True)))
        trajectory = kernel(shared, rows, keep=lambda each: each.trajectory)[0]
        return trajectory._replace(states=trajectory.states[: times.size])

    @cached_property
    def reads_index(self) -> bool:
        """Whether the input depends on `draw.index` itself, and not only on random numbers."""
        sample = self.task.sample or (lambda draw: ())
        traced = TracedFunction(
            lambda first: sample(Draw(stream_key(0, "test"), 0, first=first)), [np.int32(0)], [Depends.CHIP]
        )
        return bool(traced.depends_of(traced.results))
