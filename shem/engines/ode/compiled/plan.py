"""A solver with nothing left open. Does not load JAX."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from shem import notices
from shem.engines.ode.equations.status import Cause, cause_of
from shem.engines.solver import Solver

Result = TypeVar("Result")

LONGEST_STEP = 1 / 16  # of the span, so that a quiet start does not stride over all that follows


@dataclass(frozen=True, eq=False)
class Plan:
    """Lengths are shares of the span. `stand_in` is the plan for chips that prove too stiff for an automatic choice."""

    solver: Solver
    sizes: np.ndarray
    longest: float = LONGEST_STEP
    finest: float = math.inf
    stand_in: "Plan | None" = None
    doubts: tuple[str, ...] = ()

    def halved(self) -> "Plan":
        stand_in = self.stand_in and self.stand_in.halved()
        return replace(self, solver=self.solver.tightened(), longest=self.longest / 2, stand_in=stand_in)

    def carry_out(self, work: Callable[["Plan"], tuple[Result, np.ndarray]]) -> tuple[Result, np.ndarray]:
        """`work(plan)` gives a result and each sample's status. It runs again under the stand-in if it has to."""
        result, status = work(self)
        gave_up = [Cause.TOO_MANY_STEPS, Cause.STEP_TOO_SHORT] if self.solver.adaptive else [Cause.NOT_FINITE]
        if self.stand_in is None or not np.isin(cause_of(status), gave_up).any():
            return result, status
        notices.note(f"some chips are too stiff for {self.solver.name}, so {self.stand_in.solver.name} simulates them")
        return self.stand_in.carry_out(work)
