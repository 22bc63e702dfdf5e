"""A solver with nothing left open. Does not load JAX."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TypeVar

import numpy as np

from shem import notices
from shem.engines.ode.equations.status import Cause, cause_of
from shem.engines.solver import MAX_STEPS, Solver

Result = TypeVar("Result")

LONGEST_STEP = 1 / 16  # of the span, so that a quiet start does not stride over all that follows
_LONGEST_TO_HALVE = 1 / 64  # refinement halves no longer step than this, so that it soon finds what they pass over
_LEAST_RTOL = {"float32": 1e-6, "float64": 1e-12}


class Growth(IntEnum):
    """What the pilots know of growing modes."""

    NONE = 0
    SEEN = 1  # and followed by error control alone
    GUARDED = 2  # a step could pass over one, so each step looks for them


@dataclass(frozen=True, eq=False)
class Plan:
    """How to simulate one design. Lengths are shares of the span.

    Attributes:
        solver: With its method and its number of steps chosen.
        sizes: The typical magnitude of each state.
        longest: The limit on a step's length.
        finest: The length to which the intervals of noise shrink before each stop.
        halvings: How many times each interval of the grid is cut in two, along the same Wiener path.
        growth: What is known of growing modes.
        usual_steps: About how many steps error control takes.
        usual_stops: And how many are imposed by breakpoints, crossings and readouts.
        stand_in: The plan for chips that prove too stiff for an automatic choice.
        doubts: Warnings of what may keep its results from being right.
    """

    solver: Solver
    sizes: np.ndarray
    longest: float = LONGEST_STEP
    finest: float = math.inf
    halvings: int = 0
    growth: Growth = Growth.NONE
    usual_steps: float = 0.0
    usual_stops: float = 0.0
    stand_in: "Plan | None" = None
    doubts: tuple[str, ...] = ()
    _refined: dict[tuple[int, str], "Plan"] = field(default_factory=dict, init=False, repr=False)

    def refined(self, level: int, precision: str) -> "Plan":
        """Return the plan with its steps halved, and its tolerances a tenth, `level` times."""
        if not level:
            return self
        if (level, precision) not in self._refined:
            solver = self.solver
            factor = min(1.0, max(10.0**-level, _LEAST_RTOL[precision] / solver.rtol))
            most = min(solver.max_steps * 2**level, MAX_STEPS)
            self._refined[level, precision] = replace(
                self,
                solver=replace(solver, rtol=factor * solver.rtol, atol=factor * solver.atol, max_steps=most),
                longest=min(self.longest, _LONGEST_TO_HALVE) / 2**level,
                halvings=self.halvings + level,
                growth=Growth.GUARDED if self.growth else Growth.NONE,
                usual_steps=self.usual_steps * factor ** (-1 / (solver.method.error_order or math.inf)),
                stand_in=self.stand_in and self.stand_in.refined(level, precision),
            )
        return self._refined[level, precision]

    def carry_out(self, work: Callable[["Plan"], tuple[Result, np.ndarray]]) -> tuple[Result, np.ndarray]:
        """`work(plan)` gives a result and each sample's status. It runs again under the stand-in if it has to."""
        result, status = work(self)
        gave_up = [Cause.TOO_MANY_STEPS, Cause.STEP_TOO_SHORT] if self.solver.adaptive else [Cause.NOT_FINITE]
        if self.stand_in is None or not np.isin(cause_of(status), gave_up).any():
            return result, status
        notices.note(f"some chips are too stiff for {self.solver.name}, so {self.stand_in.solver.name} simulates them")
        return self.stand_in.carry_out(work)
