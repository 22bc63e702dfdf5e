"""What Monte Carlo asks of a simulator. Corners, trims, specs and training are built on this alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import PyTree

from shem.engines.solver import Solver
from shem.model.flaws import Flaws
from shem.model.parameters.devices import Trim
from shem.model.parameters.named import Design, Parameters
from shem.model.task import Task

# An array with one element for each row: NumPy's on the host, and JAX's inside a compiled program.
Column: TypeAlias = Any

UNSTABLE = (
    "If the circuit itself is unstable, narrow its bounds or lower the non-idealities. A lognormal mismatch never "
    "makes a value negative."
)


class Occasion(NamedTuple):
    """What all the simulations of one call share. A chip is decided by the `key` and its sample's number alone."""

    flaws: Flaws
    key: np.ndarray
    split: str
    first: int = 0  # is added to each sample's number to give its `draw.index`
    final: bool = False  # whether the solver is set up for this very design, and not as in training
    refinement: int = 0  # how many times to halve every step, and tighten the tolerances tenfold
    normals: Mapping[str, np.ndarray] | None = None  # [samples, ...] in place of some draws; see `give_normals`


class Rows(NamedTuple):
    """Simulations, one for each element. A field is None where the task has no use for it."""

    sample: Column
    corner: Column = None  # its number
    codes: dict[str, Column] | None = None  # the level of each trim, by its name
    trimming: Column = None  # whether it is the measurement that sets a trim, which has its own noise and input
    design: Column = None  # its number, where the call has several


def rows_at_corners(index: np.ndarray, task: Task, codes: Mapping[str, np.ndarray]) -> Rows:
    """Return rows for each of the samples at the first corner, then each at the second, and so on."""
    count = max(1, len(task.corners))
    return Rows(
        sample=np.tile(index, count).astype(np.int32),
        corner=np.arange(count, dtype=np.int32).repeat(len(index)) if task.corners else None,
        codes={name: np.tile(levels, count) for name, levels in codes.items()} or None,
        trimming=np.zeros(count * len(index), bool) if codes else None,
    )


def untrimmed(trims: Mapping[str, Trim], samples: int) -> dict[str, np.ndarray]:
    """Return the code that each trim has on so many chips before they are trimmed."""
    return {name: np.full(samples, trim.untrimmed) for name, trim in trims.items()}


class Results(NamedTuple):
    """The scores of some rows. The loss and the measures are NaN where they are missing, or the `status` is not 0.

    `surrogates` has the loss and each measure with a spec again. Where one is missing, it may instead hold a value that
    gets nearer to the limits as the design does, such as a time past the run's end.
    """

    loss: Column
    status: Column
    measures: dict[str, Column]
    surrogates: dict[str, Column]
    cautions: dict[str, Column]  # for each measure that can have any: a sum of `Caution` flags


class Outcome(NamedTuple):
    """What `MonteCarlo.simulate` returns. Each array has the samples on its first axis.

    Attributes:
        y: The outputs, [samples, times, ...], or [samples, ...] for a single readout time.
        p: The parameters as each chip was built, by name.
        u: The inputs.
        finite: Whether each simulation succeeded.
    """

    y: PyTree
    p: dict[str, PyTree]
    u: PyTree
    finite: np.ndarray


def _spice_work(refinement: int) -> float:
    return 1e6 * 2**refinement


def _spice_advice(refinement: int) -> str:
    return (
        f"In the netlist, divide the steps of its analyses by {2**refinement}, and lower reltol, as with "
        f".options reltol={max(10.0 ** -(3 + refinement), 1e-7):g}"
    )


class Resolution(NamedTuple):
    """How finely an engine simulates one design, for the test of its convergence. The defaults suit a SPICE program.

    Attributes:
        work: The cost of one simulation at a level of refinement, in about a small circuit's steps.
        advice: Where the user has set the steps: how to set those of a level. None where Shem chooses them.
        change: What refining does, as the subject of a sentence.
        stride: The levels from one comparison to the next.
        fewest: The chips that are compared, however dear they are.
        scale: The least typical magnitude of the states.
        rounding: The share of that which may be rounding error.
    """

    work: Callable[[int], float] = _spice_work
    advice: Callable[[int], str] | None = _spice_advice
    change: str = "A finer step and a tighter reltol"
    stride: int = 2
    fewest: int = 8
    scale: float = 1.0
    rounding: float = 1e-9


class Engine(ABC):
    """A simulator of one system and task, under every seed and strength of the non-idealities."""

    parameters: Parameters
    noisy: bool = False
    tolerated: float = 0.0  # the share of failed samples under train.max_failed=auto
    training_refinement: int = 0  # the level that training has been found to need

    @abstractmethod
    def run(self, design: Design, occasion: Occasion, rows: Rows) -> Results:
        """Score the rows, all built to one design."""

    @abstractmethod
    def run_each(self, designs: Design, occasion: Occasion, rows: Rows) -> Results:
        """Score the rows, each built to the design `designs[name][rows.design]`."""

    @abstractmethod
    def simulate(self, design: Design, occasion: Occasion, rows: Rows, times: np.ndarray | None) -> Outcome:
        """Return the rows' outputs, at the readout times or else at `times`."""

    @abstractmethod
    def solver_for(self, design: Design | None) -> Solver:
        """Return the solver that tests this design, or for None that of training."""

    @abstractmethod
    def gradient(self, asked: str) -> str:
        """Return the gradient method to use, or refuse one that cannot work."""

    @abstractmethod
    def remedy(self, status: np.ndarray | None) -> str:
        """Return the commonest cause of failure in `status`, and what to change."""

    def sources(self, names: Iterable[str] | None = None) -> Mapping[str, str]:
        """Return the sources of mismatch, as `Parameters.sources` gives them."""
        return self.parameters.sources(names)

    def items(self, occasion: Occasion, samples: int) -> np.ndarray | None:
        """Return a number for each sample's item of a data set, or None if no item is reused."""
        return None

    @property
    def versions(self) -> Mapping[str, str]:
        """The version of each outside program that it runs, by the program's name."""
        return {}

    def resolution(self, design: Design | None) -> Resolution:
        """Return how finely it tests this design, or for None how finely it trains, if it `refines`."""
        return Resolution()

    def close(self) -> None:  # noqa: B027
        """End any processes of its own. They start again if they are needed."""

    @property
    def uniform(self) -> bool:
        """Whether all samples are the same, so that one stands for all."""
        return False

    @property
    def refines(self) -> bool:
        """Whether an occasion's `refinement` makes its results more accurate."""
        return False
