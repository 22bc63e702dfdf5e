"""Pilots: a few chips, simulated to learn each state's size and what the solver is up against.

They have their own fixed seed and the flaws as declared, so that all the jobs of a sweep reach the same settings.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shem.engines.ode.adaptive.loop import Trajectory
from shem.engines.ode.autotune.spectrum import Visits
from shem.engines.ode.compiled.plan import Plan
from shem.engines.ode.compiled.programs import Programs
from shem.engines.ode.equations.status import Cause, cause_of
from shem.model.parameters.named import Design

_CHIPS = 8
_VISITS = 16
_ROUNDS = 3
_FINE_WORK = 2**20  # steps times states, in the search for brief features
_FINEST_STEPS = {True: 2**16, False: 2**12}  # with and without a drift that follows the time
_PRINTED_STEPS = 128  # where the equations print, as with jax.debug.print
_MISS = 1e-3  # of a state's size


class PilotRun(NamedTuple):
    """What the pilots found."""

    sizes: np.ndarray
    visits: Visits
    steps: float  # that the slowest needed, or would have for the whole span
    exhausted: bool
    trajectory: Trajectory


class Pilots:
    def __init__(self, programs: Programs) -> None:
        self._programs = programs
        self._t_norms = np.linspace(0, 1, _VISITS + 1)

    def _follow(self, plan: Plan, design: Design) -> Trajectory:
        times = self._t_norms * self._programs.dynamics.span
        return self._programs.follow(
            plan, "validation", design, self._programs.pilot_conditions, self._programs.pilot_rows(_CHIPS), times
        )

    def fly(self, plan: Plan, design: Design) -> PilotRun:
        """The tolerance follows the states' sizes, so the pilots fly again until those have settled."""
        plan = replace(plan, solver=replace(plan.solver, steps=_VISITS))
        trial = self._once(plan, design)
        for _ in range(_ROUNDS):
            ratios = trial.sizes / plan.sizes
            if trial.exhausted or ratios.min() > 1e-3 * ratios.max():
                break
            again = self._once(finer := replace(plan, sizes=trial.sizes), design)
            if again.steps > 8 * trial.steps + 200:
                # Some state is nothing but rounding error, such as the difference of two equal branches.
                sizes = np.where(ratios > 1e-12 * ratios.max(), trial.sizes, plan.sizes)
                return trial._replace(sizes=sizes)
            plan, trial = finer, again
        return trial

    def _once(self, plan: Plan, design: Design) -> PilotRun:
        trajectory = self._follow(plan, design)
        exhausted = cause_of(trajectory.status) == Cause.TOO_MANY_STEPS
        # A pilot that blows up says nothing of the usual sizes, but one that is merely slow does.
        telling = (trajectory.status == 0) | exhausted
        peaks = trajectory.peaks[:, telling].max(1, initial=0).astype(np.float64)
        smallest = peaks[peaks > 0].min(initial=1.0)
        sizes = np.where(peaks > 0, peaks, np.minimum(plan.sizes, smallest))
        sizes = np.maximum(sizes, np.finfo(trajectory.peaks.dtype).tiny ** 0.7)
        states = np.concatenate([trajectory.states[:, :, 0], trajectory.last[None, :, 0]])
        t_norms = np.append(self._t_norms, trajectory.t_norm[0])
        reached = np.isfinite(states).all(1)
        reached[-1] &= exhausted[0] or not reached[:-1].any()
        steps = (trajectory.steps + _VISITS) / np.maximum(trajectory.t_norm, 1e-9)
        if not reached.any():  # as where there is no operating point
            states, reached[0] = np.zeros_like(states), True
        visits = Visits(t_norms[reached], states[reached])
        return PilotRun(sizes, visits, float(steps[telling].max(initial=1)), bool(exhausted.any()), trajectory)

    def longest_safe_step(self, plan: Plan, design: Design, trial: PilotRun) -> float:
        """Shorter than the plan's only if short steps find something that the pilots passed over."""
        dynamics = self._programs.dynamics
        steps = min(
            _FINEST_STEPS[dynamics.hides_features], _FINE_WORK // dynamics.count ** (1 + plan.solver.method.implicit)
        )
        prints = any(each.equation.effects for formula in dynamics.formulas for each in formula.traced.operations)
        steps = min(steps, _PRINTED_STEPS) if prints and not dynamics.hides_features else steps
        if trial.exhausted or steps < 4 * trial.steps:
            return plan.longest
        plan = replace(plan, sizes=trial.sizes, solver=replace(plan.solver, steps=_VISITS, max_steps=16 * steps))
        fine = self._follow(replace(plan, longest=1 / steps), design)

        def distance(first: Trajectory, second: Trajectory) -> float:
            sizes = np.maximum(first.peaks, second.peaks).max(1, keepdims=True)
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(abs(first.states - second.states) / sizes).max())

        missed = distance(fine, trial.trajectory)
        # A chaotic or merely inaccurate run moves with the tolerance too, which a missed feature does not.
        tight = replace(plan, solver=plan.solver.tightened())
        if missed < _MISS or missed < 30 * distance(self._follow(tight, design), trial.trajectory):
            return plan.longest
        longest = plan.longest / 4
        while longest > 1 / steps and distance(fine, self._follow(replace(plan, longest=longest), design)) > _MISS:
            longest /= 4
        return max(longest / 4, 1 / steps)
