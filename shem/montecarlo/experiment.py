"""A system and a task under given conditions: the object that scores designs."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from shem.errors import ShemError, check_range, suggest
from shem.model.draws import Draw, stream_key
from shem.model.noise import state_count
from shem.model.parameters import Design
from shem.model.space import Space, shaped_design
from shem.model.system import System, checked_times
from shem.model.task import Task
from shem.montecarlo import runtime
from shem.montecarlo.calibration import Calibration
from shem.montecarlo.chunk import Chunk, Conditions, Outcome, draw_chip
from shem.montecarlo.flaws import MAX_SAMPLES, Flaws
from shem.montecarlo.kernel import Kernel, check_memory, device_count
from shem.montecarlo.statistics import Score
from shem.simulate.equation import Equation
from shem.simulate.simulator import Simulator
from shem.simulate.solver import Solver

_CACHE_NUMBERS = 2**17  # a chunk of about this many numbers stays in a core's cache
_CPU_NUMBERS = 2**26  # and none should hold more than this
_ACCELERATOR_NUMBERS = 2**28
_FEW_TRAINABLES = 16
_FEWEST_CHUNKS = 16  # so that a batch can be shared among that many cores
_CPU_LANES = 32  # fewer leave SIMD registers idle


def _lanes(numbers: int, samples: int | None) -> int:
    """How many simulations to run side by side, if each holds this many numbers.

    On a CPU it does not depend on the number of devices, so neither does the rounding of any result.
    """
    if runtime.local_devices()[0].platform != "cpu":
        return max(1, min(_ACCELERATOR_NUMBERS // numbers, math.ceil(samples / device_count()) if samples else 2**16))
    lanes = _CACHE_NUMBERS // numbers if samples is None else min(_CACHE_NUMBERS // numbers, samples // _FEWEST_CHUNKS)
    lanes = min(max(1, lanes // _CPU_LANES) * _CPU_LANES, _CPU_NUMBERS // numbers, samples or lanes + _CPU_LANES)
    return max(1, lanes)


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """Simulates many chips of a `system` on a `task`. `chunk` is how many run side by side on each device.

    `seed` decides every draw. Sample number n of a split is the same chip, input and noise for every design.
    """

    system: System
    task: Task
    solver: Solver = field(default_factory=Solver)
    gradient: str = "auto"
    flaws: Flaws = field(default_factory=Flaws)
    seed: int = 0
    chunk: int | None = None
    _kernels: dict[tuple, Kernel] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        runtime.local_devices()
        offers_laplace = self.system.laplace is not None
        self.solver.check(self.gradient, noisy=self.noisy, offers_laplace=offers_laplace, precision=runtime.precision())
        if self.chunk is not None:
            check_range("chunk", self.chunk, 1, 2**20)
        known = self.system.parameters.mismatches
        for name in set(self.flaws.sources or ()) - set(known):
            raise ShemError(f"'{name}' is no source of mismatch. {suggest(name, known)}")
        self._equation.check(self.solver.name, self.gradient)

    def replace(self, **changes: Any) -> "MonteCarlo":
        """A copy with other arguments. Another seed or strength of a flaw needs no new compilation."""
        other = dataclasses.replace(self, **changes)
        same_flaws = (other.noisy, other.flaws.mismatch is None) == (self.noisy, self.flaws.mismatch is None)
        if changes.keys() <= {"flaws", "seed"} and same_flaws:
            other.__dict__.update({key: value for key, value in self.__dict__.items() if key.startswith("_")})
        return other

    @property
    def noisy(self) -> bool:
        return self.flaws.noise is not None and bool(self.system.noise)

    @property
    def initial(self) -> Design:
        """The design that the system declares."""
        return Space(self.system.parameters.trainables, seed=self.seed).initial

    def test(
        self, design: Mapping[str, Any] | None = None, samples: int = 1024, *, split: str = "test", halved: bool = False
    ) -> Score:
        """Score a design, with hard levels. `halved` halves every step, or tightens the tolerance tenfold."""
        return Score(self.losses(self._complete(design), self._first(samples), split, halved=halved))

    def simulate(
        self, design: Mapping[str, Any] | None = None, samples: int = 1, *, times: ArrayLike | None = None
    ) -> Outcome:
        """The first test samples' outputs `y`, parameters `p` and inputs `u`, with the samples on the first axis.

        `times` replaces the readout times, to follow a waveform.
        """
        read_at = self.system.readout if times is None else checked_times(np.asarray(times))

        def build() -> Kernel:
            chunk = self.chunk_for("test", samples, times=read_at)
            return Kernel(lambda shared, index, _: (chunk.run(lambda _: shared[0], shared[1], index), ()), chunk.width)

        kernel = self._kernel(("simulate", samples, read_at.shape, read_at.tobytes()), build)
        outcome = kernel((self._complete(design), self.conditions("test")), self._first(samples))[0]
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), outcome)

    def losses(self, design: Design, index: np.ndarray, split: str, step: int = 0, halved: bool = False) -> np.ndarray:
        """The loss of the samples with these numbers, in one step of a split's stream."""

        def build() -> Kernel:
            chunk = self.chunk_for(split, len(index), halved=halved)

            def function(shared: tuple, index: Array, _: Array) -> tuple[Array, tuple]:
                return chunk.losses(self.task.loss, chunk.run(lambda _: shared[0], shared[1], index)), ()

            return Kernel(function, chunk.width)

        kernel = self._kernel(("losses", split, halved, self.chunk_for(split, len(index)).lanes), build)
        losses = kernel((design, self.conditions(split, step)), index)[0].astype(np.float64)
        return np.where(np.isfinite(losses), losses, np.nan)

    def conditions(self, stream: str, step: int = 0) -> Conditions:
        scale, parameters = self.flaws.mismatch, self.system.parameters
        return Conditions(
            key=stream_key(self.seed, stream, step),
            mismatch=None if scale is None else parameters.strengths(scale, self.flaws.sources),
            noise=np.array([term.scale * (self.flaws.noise or 0.0) for term in self.system.noise]),
            sizes=self._calibration.sizes if self.solver.adaptive else np.ones(0),
        )

    def chunk_for(
        self, split: str, samples: int, gradient: str | None = None, times: Any = None, halved: bool = False
    ) -> Chunk:
        """The chunk that suits this many samples, differentiated by the method `gradient` or not at all."""
        times = self.system.readout if times is None else times
        solver = self.resolved_solver
        if solver.steps is not None:  # the length of a step does not depend on when the output is read
            steps = math.ceil(solver.steps * (times.max() / self.system.readout.max()) - 1e-6)
            solver = dataclasses.replace(solver, steps=max(1, steps))
        simulator = Simulator(self._equation, solver, gradient or "forward", times, halved)
        stepping = self.solver.name != "laplace"
        numbers = simulator.footprint(self._states, gradient is not None) if stepping else 1
        lanes = self.chunk or _lanes(numbers, None if self.task.trials else samples)
        check_memory(4 * numbers * lanes)
        return Chunk(simulator, self.task, split, lanes)

    @cached_property
    def resolved_solver(self) -> Solver:
        """The solver in use, with its automatic choices made."""
        if self.solver.name == "laplace" or not (self.solver.adaptive or self.solver.steps is None):
            return self.solver
        return self._calibration.resolve(self.solver, self.gradient)

    @cached_property
    def resolved_gradient(self) -> str:
        """Through an adaptive solver, forward mode compiles and runs faster as long as the trainables are few."""
        if self.gradient != "auto":
            return self.gradient
        count = sum(raw.size for raw in Space(self.system.parameters.trainables).raw.values())
        return "forward" if self.resolved_solver.adaptive and count <= _FEW_TRAINABLES else "backprop"

    def _kernel(self, key: tuple, build: Callable[[], Kernel]) -> Kernel:
        key = (*key, runtime.precision(), device_count())
        if key not in self._kernels:
            self._kernels[key] = build()
        return self._kernels[key]

    def _first(self, samples: int) -> np.ndarray:
        check_range("The number of samples", samples, 1, MAX_SAMPLES)
        return np.arange(samples, dtype=np.int32)

    def _complete(self, design: Mapping[str, Any] | None) -> Design:
        """Any values of the right shape can be scored, so that a baseline may lie outside the bounds or levels."""
        return self.initial | shaped_design(self.system.parameters.trainables, design)

    def _pilot(self, design: Design, number: Any) -> tuple[dict[str, Array], PyTree]:
        """The parameters and input of one simulation, with the flaws as declared."""
        strengths = None if self.flaws.mismatch is None else self.system.parameters.strengths(1.0)
        p, u = draw_chip(self.system, self.task, design, strengths, Draw(stream_key(0, "pilot"), number, "train"))
        return p, jax.tree.map(lambda leaf: leaf[0], self.task.trials(u)) if self.task.trials else u

    @cached_property
    def _shapes(self) -> tuple:
        return jax.eval_shape(self._pilot, self.initial, 0)

    @cached_property
    def _states(self) -> int:
        return state_count(jax.eval_shape(self.system.initial, *self._shapes))

    @cached_property
    def _equation(self) -> Equation:
        return Equation.of(self.system, self.solver.name, self.noisy, *self._shapes)

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(self._equation, self._pilot, Space(self.system.parameters.trainables).initial)
