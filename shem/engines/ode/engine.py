"""The engine for a `System`: differential equations, compiled by JAX."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from shem import notices
from shem.engines import runtime
from shem.engines.base import Engine, Occasion, Outcome, Resolution, Results, Rows
from shem.engines.chips import Conditions
from shem.engines.ode.autotune.tuner import Tuner
from shem.engines.ode.callbacks import is_differentiable
from shem.engines.ode.compiled.plan import Plan
from shem.engines.ode.compiled.programs import Programs
from shem.engines.ode.diffrax.checks import check_system
from shem.engines.ode.failures import explain_failure
from shem.engines.ode.items import items_of
from shem.engines.ode.resolution import resolution_of
from shem.engines.solver import Solver
from shem.errors import ShemError
from shem.model.flaws import Flaws
from shem.model.parameters.named import Design
from shem.model.parameters.space import Space
from shem.model.system import System
from shem.model.task import Task

_FEW_TRAINABLES = 16


def _carry_out(plan: Plan, work: Callable[[Plan], Results]) -> Results:
    return plan.carry_out(lambda plan: (results := work(plan), results.status))[0]


class OdeEngine(Engine):
    def __init__(
        self, system: System, task: Task, solver: Solver, gradient: str, flaws: Flaws, chunk: int | None
    ) -> None:
        noisy = flaws.noise is not None and bool(system.noise or system.noises)
        programs = Programs(system, task, solver, flaws.mismatch is not None, noisy, chunk)
        self.programs, self.parameters, self.noisy = programs, system.parameters, programs.noisy
        solver.check(
            gradient,
            noisy=programs.noisy,
            offers_laplace=system.laplace is not None,
            precision=runtime.precision(),
            balanced=system.balance is not None and bool(programs.dynamics.balanced.any()),
        )
        if programs.dynamics.measured and not solver.stepping:
            raise ShemError(f"solver={solver.name} takes no steps, which a Measure follows. Choose solver=auto.")
        if solver.method.of_diffrax:
            check_system(solver.method.name, programs.dynamics, task)
        programs.dynamics.equation.check(solver.method, gradient)
        self._is_differentiable = is_differentiable(programs)
        self._tuner = Tuner(programs, gradient == "adjoint", self._is_differentiable)

    @property
    def uniform(self) -> bool:
        return self.programs.uniform

    @property
    def refines(self) -> bool:
        return self.programs.solver.stepping

    def resolution(self, design: Design | None) -> Resolution:
        return resolution_of(self.programs, self._tuner.plan if design is None else self._tuner.plan_for(design))

    @property
    def plan(self) -> Plan:
        """How training simulates at its start."""
        return self._tuner.plan.refined(self.training_refinement, runtime.precision())

    def likely_plan(self) -> Plan | None:
        return self._tuner.likely_plan()

    def plan_near(self, design: Design) -> Plan:
        """How training simulates at this design."""
        return self._tuner.plan_near(design).refined(self.training_refinement, runtime.precision())

    def plan_for(self, design: Design) -> Plan:
        """How this design is tested. Whatever may keep its results from being right is given as a warning."""
        plan = self._tuner.plan_for(design)
        for doubt in plan.doubts:
            notices.warn(doubt)
        return plan

    def solver_for(self, design: Design | None) -> Solver:
        return (self.plan if design is None else self.plan_for(design)).solver

    def gradient(self, asked: str) -> str:
        """In the adaptive loop, forward mode compiles and runs faster as long as the trainables are few."""
        if not self._is_differentiable and asked not in ("auto", "perturbation"):
            raise ShemError(
                f"gradient={asked} needs the equations' derivatives, which pure_callback does not have. Give it a "
                "jax.custom_jvp, or choose gradient=perturbation."
            )
        if asked != "auto" or not self._is_differentiable:
            return asked if self._is_differentiable else "perturbation"
        count = sum(raw.size for raw in Space(self.parameters.trainables).raw.values())
        if count > _FEW_TRAINABLES:
            return "backprop"
        return "forward" if self._tuner.always_uses_adaptive_loop or self.programs.controls(self.plan) else "backprop"

    def remedy(self, status: np.ndarray | None) -> str:
        return explain_failure(self.programs, self.plan.solver, status)

    def items(self, occasion: Occasion, samples: int) -> np.ndarray | None:
        return items_of(self.programs, occasion.key, occasion.split, samples)

    def _plan_on(self, occasion: Occasion, design: Design) -> Plan:
        plan = self.plan_for(design) if occasion.final else self._tuner.plan_near(design)
        return plan.refined(occasion.refinement, runtime.precision())

    def run(self, design: Design, occasion: Occasion, rows: Rows) -> Results:
        plan = self._plan_on(occasion, design)
        return _carry_out(plan, lambda plan: self.programs.score(plan, design, occasion, rows))

    def run_each(self, designs: Design, occasion: Occasion, rows: Rows) -> Results:
        plan = self._plan_on(occasion._replace(final=False), {name: each[0] for name, each in designs.items()})
        return _carry_out(plan, lambda plan: self.programs.score_each(plan, designs, occasion, rows))

    def simulate(self, design: Design, occasion: Occasion, rows: Rows, times: np.ndarray | None) -> Outcome:
        system, conditions = self.programs.system, self.programs.conditions(occasion)
        read_at = system.readout if times is None else times
        (y, p, u), status = self._plan_on(occasion._replace(final=True), design).carry_out(
            lambda plan: self._simulate(plan, design, conditions, rows, read_at)
        )
        return Outcome(y, system.without_noises(p), u, status == 0)

    def _simulate(
        self, plan: Plan, design: Design, conditions: Conditions, rows: Rows, times: np.ndarray
    ) -> tuple[tuple, np.ndarray]:
        programs = self.programs
        chunk = replace(programs.chunk_for(plan, "test", len(rows.sample), times=times), measuring=None)
        purpose = (times.shape, times.tobytes())
        if chunk.integrator.uses_adaptive_loop and not chunk.by_chip:
            trajectory = programs.follow(plan, "test", design, conditions, rows, times)

            def read(design: Design, conditions: Conditions, row: Rows, states: Array) -> tuple:
                p, u = programs.chip(design, conditions, row, "test")
                return chunk.integrator.output(jax.vmap(programs.dynamics.tree)(states), p, u), p, u

            reader = programs.jitted(("read", *purpose), lambda: jax.vmap(read, (None, None, 0, -1)))
            return jax.device_get(reader(design, conditions, rows, trajectory.states)), np.asarray(trajectory.status)

        def function(shared: tuple, rows: Rows, _: Array) -> tuple[tuple, tuple]:
            return chunk.run(lambda _: shared[0], shared[1], rows)[:4], ()

        kernel = programs.kernel(
            ("simulate", plan.solver, plan.halvings, chunk.lanes, *purpose), lambda: chunk.kernel(function)
        )
        found = kernel((design, conditions._replace(controls=programs.controls(plan, times))), rows)[0]
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), found[:3]), found[3]
