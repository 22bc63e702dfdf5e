"""A system and a task under given conditions: the object that scores designs."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from shem import notices
from shem.errors import ShemError, check_range, suggest
from shem.model.draws import stream_key
from shem.model.parameters import Design
from shem.model.space import Space, shaped_design
from shem.model.system import System, checked_times
from shem.model.task import Task
from shem.montecarlo import runtime
from shem.montecarlo.calibration import Calibration
from shem.montecarlo.callbacks import has_slopes
from shem.montecarlo.chunk import Conditions
from shem.montecarlo.flaws import MAX_SAMPLES, Flaws
from shem.montecarlo.items import items_of
from shem.montecarlo.kernel import Kernel
from shem.montecarlo.plan import Plan
from shem.montecarlo.rig import Rig
from shem.montecarlo.statistics import Score
from shem.simulate.solver import Solver

_FEW_TRAINABLES = 16


class Outcome(NamedTuple):
    """Outputs, parameters and inputs, and whether each simulation succeeded."""

    y: PyTree
    p: dict[str, Array]
    u: PyTree
    finite: Any


class _Setup(NamedTuple):
    """What another seed or strength of a flaw leaves alone."""

    rig: Rig
    calibration: Calibration
    has_slopes: bool


def _score(losses: np.ndarray, status: np.ndarray) -> Score:
    return Score(np.where(np.isfinite(losses), losses.astype(np.float64), np.nan), status=status)


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """Simulates many chips of a `system` on a `task`. `chunk` is how many run side by side on each device.

    `seed` decides every draw. Sample number n of a split is the same chip, input and noise for every design.

        experiment = shem.MonteCarlo(system, task, seed=1)
        print(experiment.test({"R": 2e3}, samples=4096).loss)
    """

    system: System
    task: Task
    solver: Solver = field(default_factory=Solver)
    gradient: str = "auto"
    flaws: Flaws = field(default_factory=Flaws)
    seed: int = 0
    chunk: int | None = None
    like: dataclasses.InitVar["MonteCarlo | None"] = None  # an experiment whose compiled programs serve this one too
    _setup: _Setup = field(init=False, repr=False)

    def __post_init__(self, like: "MonteCarlo | None") -> None:
        runtime.local_devices()
        if self.chunk is not None:
            check_range("chunk", self.chunk, 1, 2**20)
        parameters = self.system.parameters
        for name in set(self.flaws.sources or ()) - {*parameters.mismatches, *parameters.sources().values()}:
            raise ShemError(f"'{name}' is no source of mismatch. {suggest(name, parameters.mismatches)}")
        object.__setattr__(self, "_setup", like._setup if like else self._set_up())

    def _set_up(self) -> _Setup:
        rig = Rig(self.system, self.task, self.solver, self.flaws.mismatch is not None, self.noisy, self.chunk)
        self.solver.check(
            self.gradient,
            noisy=self.noisy,
            offers_laplace=self.system.laplace is not None,
            precision=runtime.precision(),
            balanced=self.system.balance is not None and bool(rig.dynamics.balanced.any()),
        )
        rig.dynamics.equation.check(self.solver.method, self.gradient)
        for name in self.system.parameters.never_varying() if rig.mismatched else ():
            notices.warn(
                f"The mismatch of '{name}' is relative to a value of 0, so it never varies. For an offset, make its "
                "kind absolute."
            )
        slopes = has_slopes(rig)
        return _Setup(rig, Calibration(rig, self.gradient == "adjoint", slopes), slopes)

    def replace(self, **changes: Any) -> "MonteCarlo":
        """A copy with other arguments. Another seed or strength of a flaw needs no new compilation."""
        flaws = changes.get("flaws", self.flaws)
        noisy = flaws.noise is not None and bool(self.system.noise)
        alike = changes.keys() <= {"flaws", "seed"} and (noisy, flaws.mismatch is not None) == (
            self.noisy,
            self.rig.mismatched,
        )
        return dataclasses.replace(self, **changes, like=self if alike else None)

    @property
    def noisy(self) -> bool:
        return self.flaws.noise is not None and bool(self.system.noise)

    @property
    def initial(self) -> Design:
        """The design that the system declares."""
        return Space(self.system.parameters.trainables, seed=self.seed).initial

    @property
    def rig(self) -> Rig:
        return self._setup.rig

    @property
    def plan(self) -> Plan:
        """How training simulates."""
        return self._setup.calibration.plan

    @property
    def resolved_solver(self) -> Solver:
        """The solver in use, with its automatic choices made."""
        return self.plan.solver

    @cached_property
    def resolved_gradient(self) -> str:
        """In the stepping engine, forward mode compiles and runs faster as long as the trainables are few."""
        if not self._setup.has_slopes and self.gradient not in ("auto", "perturbation"):
            raise ShemError(
                f"gradient={self.gradient} needs the equations' slopes, which pure_callback does not have. Give it a "
                "jax.custom_jvp, or choose gradient=perturbation."
            )
        if self.gradient != "auto" or not self._setup.has_slopes:
            return self.gradient if self._setup.has_slopes else "perturbation"
        count = sum(raw.size for raw in Space(self.system.parameters.trainables).raw.values())
        return "forward" if self.rig.controls(self.plan) is not None and count <= _FEW_TRAINABLES else "backprop"

    def plan_for(self, design: Mapping[str, Any] | None) -> Plan:
        """How this design is tested. Whatever may keep its results from being right is given as a warning."""
        plan = self._setup.calibration.plan_for(self._complete(design))
        for doubt in plan.doubts:
            notices.warn(doubt)
        return plan

    def conditions(self, stream: str, step: int = 0, first: int = 0) -> Conditions:
        return self.rig.conditions(self.flaws, stream_key(self.seed, stream, step), None, first)

    def test(
        self, design: Mapping[str, Any] | None = None, samples: int = 1024, *, split: str = "test", halved: bool = False
    ) -> Score:
        """Score a design, with hard levels. `halved` halves every step, or tightens the tolerance tenfold."""
        index, plan = self._first(samples), self.plan_for(design)
        score = self.score(self._complete(design), index, split, self.conditions(split), plan, halved)
        return dataclasses.replace(score, items=items_of(self.rig, stream_key(self.seed, split), split, samples))

    def score(
        self, design: Design, index: np.ndarray, split: str, conditions: Conditions, plan: Plan, halved: bool = False
    ) -> Score:
        """The samples with these numbers."""
        simulated = index[:1] if self.rig.uniform else index
        losses, status = (plan.halved() if halved else plan).carry_out(
            lambda plan: self.rig.score(plan, split, design, conditions, simulated, halved)
        )
        return _score(np.resize(losses, len(index)), np.resize(status, len(index)))

    def score_each(self, designs: Design, conditions: Conditions) -> Score:
        """Training samples that are each built to a design of their own: a row of `designs`."""
        return _score(*self.plan.carry_out(lambda plan: self.rig.score_each(plan, designs, conditions)))

    def losses(self, design: Design, index: np.ndarray, split: str, step: int = 0) -> np.ndarray:
        """The loss of the samples with these numbers, in one step of a split's stream, as training simulates them."""
        return self.score(design, index, split, self.conditions(split, step), self.plan).samples

    def simulate(
        self, design: Mapping[str, Any] | None = None, samples: int = 1, *, times: ArrayLike | None = None
    ) -> Outcome:
        """The first test samples' outputs `y`, parameters `p` and inputs `u`, with the samples on the first axis.

        `times` replaces the readout times, to follow a waveform.
        """
        read_at = self.system.readout if times is None else checked_times(np.asarray(times))
        index, whole = self._first(samples), self._complete(design)
        (y, p, u), status = self.plan_for(design).carry_out(lambda plan: self._simulate(plan, whole, index, read_at))
        return Outcome(y, p, u, status == 0)

    def _simulate(self, plan: Plan, design: Design, index: np.ndarray, times: np.ndarray) -> tuple[tuple, np.ndarray]:
        rig, conditions = self.rig, self.conditions("test")
        chunk = rig.chunk_for(plan, "test", len(index), times=times)
        purpose = (times.shape, times.tobytes())
        if chunk.simulator.marches and not chunk.by_chip:
            marched = rig.follow(plan, "test", design, conditions, index, times)

            def read(design: Design, conditions: Conditions, position: Array, states: Array) -> tuple:
                p, u = rig.chip(design, conditions, position, "test")
                return chunk.simulator.output(jax.vmap(rig.dynamics.tree)(states), p, u), p, u

            reader = rig.jitted(("read", *purpose), lambda: jax.vmap(read, (None, None, 0, -1)))
            return jax.device_get(reader(design, conditions, index, marched.states)), np.asarray(marched.status)

        def function(shared: tuple, index: Array, _: Array) -> tuple[tuple, tuple]:
            return chunk.run(lambda _: shared[0], shared[1], index)[:4], ()

        kernel = rig.kernel(("simulate", plan.solver, chunk.lanes, *purpose), lambda: Kernel(function, chunk.width))
        found = kernel((design, conditions._replace(controls=rig.controls(plan, times))), index)[0]
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), found[:3]), found[3]

    def _first(self, samples: int) -> np.ndarray:
        check_range("The number of samples", samples, 1, MAX_SAMPLES)
        return np.arange(samples, dtype=np.int32)

    def _complete(self, design: Mapping[str, Any] | None) -> Design:
        """Any values of the right shape can be scored, so that a baseline may lie outside the bounds or levels."""
        return self.initial | shaped_design(self.system.parameters.trainables, design)
