"""The interface of an optimiser: the loop asks it what to simulate, and tells it the results."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shem.model.parameters.space import Raw
from shem.train.objectives.base import Evaluation, Objective
from shem.train.settings import Optimizer
from shem.train.state import Tree

Differentiate = Callable[[Raw], Evaluation]  # on the step's own batch


class GradientRequest(NamedTuple):
    """A request for the objective and its gradient at one design, on the step's own batch."""

    design: Raw


class ScoreRequest(NamedTuple):
    """A request for each design's score, which has every measure of every chip at every corner.

    `samples` numbers the chips within the training `batch`: [samples] for all designs alike, or [designs, samples].
    The same numbers in the same batch are the same chips, so the step's number as the batch gives fresh ones.
    """

    designs: list[Raw]
    samples: np.ndarray
    batch: int


class AskTell(ABC):
    """An optimiser. One object serves all starts, and keeps nothing that changes: that is in each start's *state*.

    A state is a tree of dictionaries, arrays and numbers. Its entry "raw" is the design that the optimiser would return
    now. The checkpoint stores it as it is, and gives numbers back as NumPy's. No method may change a state in place.

    Where an optimiser `follows_gradient`, the loop checks that gradient, and the objective settles the final design.
    """

    follows_gradient = False

    def __init__(self, settings: Optimizer, objective: Objective) -> None:
        self.settings, self.objective, self.problem = settings, objective, objective.problem

    @abstractmethod
    def state(self, raw: Raw, abandoned: Tree | None = None) -> Tree:
        """Return the state at a starting design. After a misleading gradient, it replaces an `abandoned` one."""

    @abstractmethod
    def ask(self, state: Tree, step: int) -> GradientRequest | ScoreRequest:
        """Return what to simulate in this step."""

    @abstractmethod
    def tell(self, state: Tree, step: int, results: list[Evaluation]) -> Tree:
        """Return the next state, from one result for each design that was asked for."""

    def line_search(self, state: Tree, step: int, design: Raw, differentiate: Differentiate) -> tuple[Tree, Evaluation]:
        """Answer a `GradientRequest` for `design`. Return the state to go on from, which may have another design."""
        return state, differentiate(design)

    def has_converged(self, state: Tree) -> bool:
        """Return whether to take no more steps, though `train.steps` allows them."""
        return False

    def moved(self, raw: Raw, direction: np.ndarray, length: float) -> Raw:
        """Move along a vector of all raw numbers, in the order of their names. Bounds and frozen elements hold."""
        space, names, moved = self.problem.space, sorted(raw), {}
        for name, part in zip(names, np.split(direction, np.cumsum([raw[n].size for n in names])[:-1]), strict=True):
            trainable = space.trainables[name]
            stepped = trainable.project(raw[name] + length * trainable.rate * part.reshape(raw[name].shape))
            moved[name] = np.where(space.free[name], stepped, raw[name])
        return moved
