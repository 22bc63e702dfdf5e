"""What the pool, the engine and the measures need of a SPICE program.

To add one, write a folder like ngspice/ with a `Backend` and its `Simulator`, and name the backend in backend.py. A
`Deck` is written in ngspice's syntax, which a simulator that reads another must translate.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from shem.engines.spice.netlist.analyses import Analysis
from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.deck import Deck


class Plot(NamedTuple):
    """The vectors of one analysis, under lower-case names such as "v(out)", "i(vdd)" and "@r1[i]".

    `scale` is the time, the swept value or the frequency; an operating point has the time 0.
    """

    scale: np.ndarray
    vectors: dict[str, np.ndarray]


class Fault(IntEnum):
    """A failed sample's status."""

    REFUSED = 1  # the circuit could not be built with these values
    UNCONVERGED = 2
    HUNG = 3
    CRASHED = 4


class Failure(Exception):
    """A chip has no results, and its simulator is of no further use. `output` is what the program printed."""

    def __init__(self, fault: Fault, output: str, analysis: Analysis | None = None, deck: Deck | None = None) -> None:
        super().__init__(output)
        self.fault, self.output, self.analysis, self.deck = fault, output, analysis, deck


class Simulator(Protocol):
    """A running program that reads one deck, and simulates one chip of it after another. It fails by a `Failure`."""

    deck: Deck
    results: dict[str, float]  # the chip's .meas results so far, without the missing ones, and the deck's constants
    output: str  # what the program has printed for this chip, or else on loading
    spent: float  # the chip's seconds so far

    def load(self, values: Sequence[float], seed: int, limit: float) -> None:
        """Read the deck within `limit` seconds, with the first chip's values and seed."""

    def begin(self, values: Sequence[float], seed: int, limit: Callable[[], float], *, noisy: bool = True) -> None:
        """Begin a chip with these values of the deck's variables, which may take `limit()` seconds in all.

        `seed` alone decides the random numbers that it draws itself, and `noisy` turns its transient noise on.
        """

    def refine(self, level: int) -> None:
        """Simulate the rest of this chip with tighter tolerances and finer steps, as `refinement` gives them."""

    def noise(self, nodes: Sequence[str], source: str, sweep: Sequence[str]) -> Plot:
        """Run a noise analysis over an AC `sweep`, and return the voltage between the `nodes` as "onoise_spectrum".

        `source` is any independent source, and keeps its AC value.
        """

    def set_ac_stimulus(self, sources: Sequence[str]) -> None:
        """Give these sources an AC value of 1 and all others 0, for the rest of this chip."""

    def run(self, analysis: Analysis) -> None:
        """Run an analysis only for its .meas results."""

    def plot(self, analysis: Analysis, without: Iterable[str] = ()) -> Plot:
        """Run an analysis and return its vectors. `without` are saved vectors that it does not have."""

    def check_meas(self, name: str) -> None:
        """Raise a ShemError if a .meas line has no result because it is wrong, and not merely on this chip."""

    def is_bloated(self) -> bool:
        """Return whether it has leaked so much memory that it should be replaced."""

    def close(self) -> None:
        """End the program."""


class Backend(Protocol):
    """A SPICE program: how to start it, and how to read its messages."""

    name: str

    def version(self) -> str:
        """Return the installed version, or raise a ShemError if there is none that works."""

    def start(self, deck: Deck, folder: Path, number: int, cancelled: threading.Event) -> Simulator:
        """Start a simulator in a `folder` that holds the deck's files.

        Others share the folder, so it puts `number` into its own files' names. Setting `cancelled` ends any wait.
        """

    def explain(self, deck: Deck, output: str, fallback: Card | None = None) -> str:
        """Return the user's file and line that `output` complains of, or else `fallback`'s, and the program's words."""

    def advise(self, deck: Deck, output: str) -> str:
        """Return what may help with a deck that it has refused, or nothing."""

    def is_numerical(self, output: str) -> bool:
        """Return whether an analysis may have failed for its numbers, and not because it is wrongly asked for."""

    def warnings(self, deck: Deck, output: str) -> dict[str, bool]:
        """Return the warnings in `output`, each with whether it puts the results in doubt."""

    def is_bad_value(self, output: str) -> bool:
        """Return whether a deck was refused for a value that is not finite, which another chip may not have."""
