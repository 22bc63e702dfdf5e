"""A system and a task under given conditions: the object that scores designs."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from shem import notices
from shem.engines import runtime
from shem.engines.base import Engine, Occasion, Outcome, Results, Rows, rows_at_corners
from shem.engines.ode.engine import OdeEngine
from shem.engines.solver import Solver
from shem.engines.spice.system import NetlistSystem
from shem.engines.table import engine_for
from shem.errors import ShemError, check_range, suggest
from shem.model.draws import stream_key
from shem.model.flaws import MAX_SAMPLES, Flaws
from shem.model.parameters.named import Design
from shem.model.parameters.space import Space, shaped_design
from shem.model.system import System, checked_times
from shem.model.task import Task
from shem.montecarlo.cautions import warn_of_cautions
from shem.montecarlo.convergence import BUDGET, converged, training_level
from shem.montecarlo.corners import CornerResults, check_corners_and_trims, simulate_at_corners
from shem.montecarlo.statistics import Score
from shem.montecarlo.trims import choose_codes


def _first_samples(count: int) -> np.ndarray:
    check_range("The number of samples", count, 1, MAX_SAMPLES)
    return np.arange(count, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """An experiment: many chips of a system, simulated on a task.

    Sample number n of a split is the same chip, input and noise for every design and corner.

    Args:
        system: The hardware, as equations or as a netlist.
        task: What it is asked to do, and how that is scored.
        solver: How to integrate the equations.
        gradient: "auto", "backprop", "checkpoint", "adjoint", "forward" or "perturbation".
        flaws: Which non-idealities are on, and how strongly.
        seed: Decides every draw.
        chunk: How many simulations run side by side on each device; None to fit the cache.
        like: An experiment whose compiled programs serve this one too. `replace` sets it.

    Example:
        A node that decays at the rate k, with 10% of mismatch, ends at exp(-k).

        >>> import shem
        >>> k = shem.mismatch(shem.AnalogTrainable(1.0, (0.5, 3.0)), 0.1)
        >>> system = shem.System({"k": k}, lambda t, x, p, u: -p["k"] * x, initial=1.0, readout=1.0)
        >>> experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("rk4", steps=8))
        >>> print(f"{experiment.test().loss:.2f} {experiment.test({'k': 2.0}).loss:.2f}")
        0.37 0.14
    """

    system: System | NetlistSystem
    task: Task
    solver: Solver = field(default_factory=Solver)
    gradient: str = "auto"
    flaws: Flaws = field(default_factory=Flaws)
    seed: int = 0
    chunk: int | None = None
    like: dataclasses.InitVar["MonteCarlo | None"] = None
    engine: Engine = field(init=False, repr=False)

    def __post_init__(self, like: "MonteCarlo | None") -> None:
        runtime.local_devices()
        if self.chunk is not None:
            check_range("chunk", self.chunk, 1, 2**20)
        object.__setattr__(self, "engine", like.engine if like else self._set_up())
        known = dict.fromkeys([*self.system.parameters.mismatches, *self.engine.sources()])
        for name in self.flaws.sources or ():
            if name not in known and name not in self.engine.sources().values():
                raise ShemError(f"'{name}' is no source of mismatch. {suggest(name, known)}")

    def _set_up(self) -> Engine:
        engine = engine_for(self.system)
        parameters, mismatched = self.system.parameters, self.flaws.mismatch is not None
        check_corners_and_trims(parameters, self.task)
        cornered = {key for values in self.task.corners.values() for key in values}
        for name in parameters.never_varying() if mismatched else ():
            if name not in cornered:
                notices.warn(
                    f"The mismatch of '{name}' is relative to a value of 0, so it never varies. For an offset, make "
                    "its kind absolute."
                )
        return engine(self.system, self.task, self.solver, self.gradient, self.flaws, self.chunk)

    def replace(self, **changes: Any) -> "MonteCarlo":
        """Return a copy with other arguments. Another seed, age or strength of a non-ideality compiles nothing."""
        old, new = self.flaws, changes.get("flaws", self.flaws)
        same_flaws = (old.mismatch is None, old.noise is None) == (new.mismatch is None, new.noise is None)
        alike = changes.keys() <= {"flaws", "seed"} and same_flaws
        return dataclasses.replace(self, **changes, like=self if alike else None)

    @property
    def noisy(self) -> bool:
        """Whether the simulations have transient noise."""
        return self.engine.noisy

    @property
    def equations(self) -> OdeEngine:
        """The engine, for what only differential equations offer: derivatives, and the search over levels."""
        assert isinstance(self.engine, OdeEngine)
        return self.engine

    @property
    def initial(self) -> Design:
        """The design that the system declares."""
        return Space(self.system.parameters.trainables, seed=self.seed).initial

    @property
    def resolved_solver(self) -> Solver:
        """The solver in use, with its automatic choices made."""
        return self.engine.solver_for(None)

    @cached_property
    def resolved_gradient(self) -> str:
        """The gradient method in use. With trims it is by perturbation, since a choice of level has no derivative."""
        by_trims = self.gradient == "auto" and self.system.parameters.trims
        return self.engine.gradient("perturbation" if by_trims else self.gradient)

    def occasion(self, split: str, step: int = 0, first: int = 0, stream: str | None = None) -> Occasion:
        """Return one `step` of a `stream` of samples, by default the split's own. `first` offsets `draw.index`."""
        key = stream_key(self.seed, stream or split, step)
        return Occasion(self.flaws, key, split, first, refinement=self.engine.training_refinement)

    def test(
        self,
        design: Mapping[str, ArrayLike] | None = None,
        samples: int = 1024,
        *,
        split: str = "test",
        halved: bool = False,
        converge: bool | None = None,
        budget: float = BUDGET,
    ) -> Score:
        """Score a design, with hard levels.

        Args:
            design: Values of trainables by name, in their own units. Those left out keep their starting values.
            samples: How many chips.
            split: Which chips and data: "test", "validation" or "train".
            halved: Whether to halve every step, or tighten the tolerance tenfold, on the same chips and noise.
            converge: Whether to try finer steps, refine until the numbers stand still, and warn of those that do not.
                By default it does so wherever Shem chooses the steps, and so not for a netlist.
            budget: The most that refining may cost, in multiples of the test.

        Returns:
            Each chip's loss and measures, with their means and yields.
        """
        score = self._tested(design, samples, split, halved, converge, budget)
        if score.convergence and score.convergence.warning:
            notices.warn(score.convergence.warning)
        if not (halved or notices.is_stored_run()):
            warn_of_cautions(score.chips, self.task)
        return score

    def _tested(
        self,
        design: Mapping[str, ArrayLike] | None,
        samples: int,
        split: str,
        halved: bool,
        converge: bool | None,
        budget: float,
    ) -> Score:
        """Return the score of `test`, and leave its doubts for the caller to tell."""
        if self.task.loss is None and not self.task.measures:
            raise ShemError("A test needs a task with a loss or measures.")
        check_range("The budget for refining", budget, 0)
        whole, occasion = self._complete(design), self.occasion(split)._replace(final=True)
        simulate = partial(self._score_at, whole, occasion)
        score = simulate(_first_samples(samples), int(halved))
        if converge is not False and not halved and self.engine.refines and not score.chips.status.all():
            resolution = self.engine.resolution(whole)
            if converge or resolution.advice is None:
                score = converged(simulate, score, self.task.loss is not None, self.engine, resolution, budget)
        return dataclasses.replace(score, items=self.engine.items(occasion, samples))

    def _score_at(self, design: Design, occasion: Occasion, index: np.ndarray, refinement: int) -> Score:
        return self.score(design, index, occasion._replace(refinement=refinement))

    def _refine_for_training(self, design: Design) -> None:
        """Find the level of refinement that training needs at its starting `design`, and keep to it from now on."""
        engine = self.engine
        engine.training_refinement = 0
        if not engine.refines:
            return
        resolution = engine.resolution(None)
        if resolution.advice is None or (self.task.specs and isinstance(self.system, NetlistSystem)):
            simulate = partial(self._score_at, design, self.occasion("validation"))
            engine.training_refinement = training_level(simulate, self.task.loss is not None, engine, resolution)
        if engine.training_refinement:
            notices.note(f"training takes steps {2**engine.training_refinement} times as fine, which its measures need")

    def score(self, design: Design, index: np.ndarray, occasion: Occasion) -> Score:
        """Score a whole design on the samples with the numbers `index`."""
        run, trims = partial(self.engine.run, design, occasion), self.system.parameters.trims
        if self.engine.uniform:
            return self.scored(simulate_at_corners(run, index[:1], self.task, trims).repeated(len(index)))
        return self.scored(simulate_at_corners(run, index, self.task, trims))

    def score_each(
        self, designs: Design, occasion: Occasion, numbers: np.ndarray | None = None, index: np.ndarray | None = None
    ) -> Score:
        """Score many designs on training samples in one call. Each array of `designs` has them on its first axis.

        Element n of the score is the sample `index[n]`, built to the design `numbers[n]`. By default, each design meets
        the sample of its own number.
        """
        numbers = np.arange(len(next(iter(designs.values())))) if numbers is None else numbers
        pairs = np.array([numbers, numbers if index is None else index], np.int32)

        def run(rows: Rows) -> Results:
            design, sample = pairs[:, rows.sample]
            return self.engine.run_each(designs, occasion, rows._replace(sample=sample, design=design))

        return self.scored(simulate_at_corners(run, np.arange(len(numbers)), self.task, self.system.parameters.trims))

    def scored(self, sheet: CornerResults) -> Score:
        """Sum the corners up: a chip's loss is its mean over them. Without a loss, it is 1 for a chip that fails."""
        losses = 1.0 - sheet.passed() if self.task.loss is None else sheet.losses.mean(0)
        return Score(losses, status=sheet.status.max(0), sheet=sheet)

    def rows(self, design: Design, index: np.ndarray, occasion: Occasion) -> Rows:
        """Return the rows of these samples, trimmed, at every corner."""
        codes = choose_codes(partial(self.engine.run, design, occasion), index, self.task, self.system.parameters.trims)
        return rows_at_corners(index, self.task, codes)

    def losses(self, design: Design, index: np.ndarray, split: str, step: int = 0, halved: bool = False) -> np.ndarray:
        """Return the loss of some samples as training simulates them, [samples].

        Args:
            design: The value of every trainable, by name.
            index: The samples' numbers, [samples].
            split: "train", "validation" or "test".
            step: Each step of a split has fresh samples.
            halved: Whether to halve every step of the solver, or tighten its tolerance tenfold.
        """
        occasion = self.occasion(split, step)
        return self._score_at(design, occasion, index, occasion.refinement + halved).samples

    def simulate(
        self,
        design: Mapping[str, ArrayLike] | None = None,
        samples: int = 1,
        *,
        times: ArrayLike | None = None,
        corner: str | None = None,
    ) -> Outcome:
        """Simulate the first test samples, and return their outputs, parameters and inputs.

        Args:
            design: Values of trainables by name. Those left out keep their starting values.
            samples: How many chips.
            times: Rising times in seconds, which replace the readout times, to follow a waveform.
            corner: The name of a corner; by default the first.
        """
        if corner is not None and corner not in self.task.corners:
            raise ShemError(f"'{corner}' is no corner. {suggest(corner, self.task.corners)}")
        read_at = None if times is None else checked_times(np.asarray(times))
        whole, occasion = self._complete(design), self.occasion("test")._replace(final=True)
        first = 0 if corner is None else samples * list(self.task.corners).index(corner)
        rows = jax.tree.map(
            itemgetter(slice(first, first + samples)), self.rows(whole, _first_samples(samples), occasion)
        )
        return self.engine.simulate(whole, occasion, rows, read_at)

    def _complete(self, design: Mapping[str, ArrayLike] | None) -> Design:
        """Fill in a design. It may lie outside the bounds or levels, as a baseline sometimes does."""
        return self.initial | shaped_design(self.system.parameters.trainables, design)
