"""Compare designs on validation draws, to choose the one that a training run returns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shem.model.parameters.named import Design, same_design
from shem.model.parameters.space import Raw
from shem.montecarlo.statistics import Score
from shem.train.problem import Problem
from shem.train.state import Start

# A design that misses the target yield ranks behind any loss: it gets this times one plus its share of failures.
MISSED = 1e30

Scorer = Callable[[np.ndarray], Score]  # of one design, on the samples with these numbers


class Candidate(NamedTuple):
    """One of a start's designs, and its validation loss."""

    start: Start
    raw: Raw
    loss: float

    @property
    def is_last(self) -> bool:
        return self.raw is self.start.raw


class Validation:
    """The objective's `rank` of a design on validation draws: its validation loss, of which less is better."""

    def __init__(self, problem: Problem, rank: Callable[[Score, Scorer, float], float]) -> None:
        (self._experiment, self._space, self._training), self._rank = problem, rank
        self._latest: tuple[Design, Score] | None = None

    def _scorer(self, design: Design) -> Scorer:
        return lambda index: self._experiment.score(design, index, self._experiment.occasion("validation"))

    def score(self, design: Design) -> Score:
        """Score a design. The latest is kept, since the choice of a design asks about the last one more than once."""
        if self._latest is None or not same_design(self._latest[0], design):
            samples = self._training.enough(self._training.validation_samples)
            self._latest = design, self._scorer(design)(np.arange(samples))
        return self._latest[1]

    def __call__(self, design: Design, to_beat: float = math.inf) -> float:
        """Return the validation loss. A design that cannot beat `to_beat` is judged on just the usual samples."""
        return self._rank(self.score(design), self._scorer(design), to_beat)

    def _candidate(self, start: Start) -> Candidate:
        """Return the better of a start's last design and its best earlier one."""
        last = Candidate(start, start.raw, self(self._space.decode(start.raw), start.best_loss))
        return Candidate(start, start.best_raw, start.best_loss) if start.best_loss < last.loss else last

    def better_half(self, starts: list[Start]) -> list[Start]:
        ranked = sorted(starts, key=lambda start: self._candidate(start).loss)
        return sorted(ranked[: math.ceil(len(starts) / 2)], key=lambda start: start.number)

    def winner(self, starts: list[Start]) -> Candidate:
        """Return the best candidate. With nothing to choose, nothing is simulated, and its loss is infinite."""
        if not starts[0].losses or (len(starts) == 1 and not self._training.validates):
            return Candidate(starts[0], starts[0].raw, math.inf)
        return min(map(self._candidate, starts), key=lambda candidate: candidate.loss)
