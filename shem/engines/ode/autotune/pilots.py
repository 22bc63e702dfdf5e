"""Pilots: a few chips, simulated to learn each state's size and what the solver is up against.

They have their own fixed seed and the non-idealities as declared, so that all the jobs of a sweep reach the same
settings.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shem.engines.ode.adaptive.loop import Trajectory
from shem.engines.ode.adaptive.visits import EACH_KIND
from shem.engines.ode.autotune.spectrum import Points
from shem.engines.ode.compiled.plan import Plan
from shem.engines.ode.compiled.programs import Programs
from shem.engines.ode.equations.status import Cause, cause_of
from shem.model.parameters.named import Design

_CHIPS, _MOST_CHIPS = 8, 64  # the more are for corners, which each get one
_READOUTS = 16
_OFF_TICKS = 0.00137  # of the span: readouts that are compared come so much earlier, since a state jumps at a tick
_ROUNDS = 3
_FINE_WORK = 2**20  # steps times states, in the search for brief features
_FINEST_STEPS = {True: 2**16, False: 2**12}  # with and without a drift that follows the time
_PRINTED_STEPS = 128  # where the equations print, as with jax.debug.print
_MISS = 1e-3  # of a state's size
_SPECTRUM_WORK, _FEWEST_VISITS = 2**16, 8  # visits times the square of the states


class Visits(NamedTuple):
    """Points of all the pilots, and the step that the solver proposed at each."""

    points: Points
    proposals: np.ndarray
    at_stop: np.ndarray  # whether a phase begins there; the others are a sample of all steps


class PilotRun(NamedTuple):
    """What the pilots found."""

    sizes: np.ndarray
    even: Points  # of the first pilot, at even times
    visits: Visits
    steps: float  # that the slowest needed, or would have for the whole span
    stops: float  # the steps that were imposed besides
    exhausted: bool
    trajectory: Trajectory


class Pilots:
    def __init__(self, programs: Programs) -> None:
        self._programs = programs
        self._corners = max(1, len(programs.task.corners))
        self._t_norms = np.linspace(0, 1, _READOUTS + 1)

    def _follow(self, plan: Plan, design: Design, t_norms: np.ndarray) -> Trajectory:
        programs = self._programs
        rows = programs.pilot_rows(min(max(1 if programs.uniform else _CHIPS, self._corners), _MOST_CHIPS))
        times = t_norms * programs.dynamics.span
        return programs.follow(plan, "validation", design, programs.pilot_conditions, rows, times)

    def run(self, plan: Plan, design: Design) -> PilotRun:
        """Simulate the pilots. The tolerance follows the states' sizes, so they run again until those have settled."""
        plan = replace(plan, solver=replace(plan.solver, steps=_READOUTS))
        found = self._once(plan, design)
        for _ in range(_ROUNDS):
            ratios = found.sizes / plan.sizes
            if found.exhausted or ratios.min() > 1e-3 * ratios.max():
                break
            again = self._once(finer := replace(plan, sizes=found.sizes), design)
            if again.exhausted and again.steps > 8 * found.steps + 200:
                # Some state is nothing but rounding error, such as the difference of two equal branches. One that can
                # be followed to the end is real, however small and however many more steps it takes.
                sizes = np.where(ratios > 1e-12 * ratios.max(), found.sizes, plan.sizes)
                return found._replace(sizes=sizes)
            plan, found = finer, again
        return found

    def _once(self, plan: Plan, design: Design) -> PilotRun:
        trajectory = self._follow(plan, design, self._t_norms)
        exhausted = cause_of(trajectory.status) == Cause.TOO_MANY_STEPS
        # A pilot that blows up says nothing of the usual sizes, but one that is merely slow does.
        telling = (trajectory.status == 0) | exhausted
        peaks = trajectory.peaks[:, telling].max(1, initial=0).astype(np.float64)
        smallest = peaks[peaks > 0].min(initial=1.0)
        sizes = np.where(peaks > 0, peaks, np.minimum(plan.sizes, smallest))
        sizes = np.maximum(sizes, np.finfo(trajectory.peaks.dtype).tiny ** 0.7)
        reached = np.maximum(trajectory.t_norm, 1e-9)
        return PilotRun(
            sizes,
            self._even_points(trajectory, bool(exhausted[0])),
            self._visits(trajectory, telling, plan.sizes),
            steps=float(((trajectory.steps + _READOUTS) / reached)[telling].max(initial=1)),
            stops=float((trajectory.imposed / reached)[telling].max(initial=0)),
            exhausted=bool(exhausted.any()),
            trajectory=trajectory,
        )

    def _even_points(self, trajectory: Trajectory, exhausted: bool) -> Points:
        states = np.concatenate([trajectory.states[:, :, 0], trajectory.last[None, :, 0]])
        reached = np.isfinite(states).all(1)
        reached[-1] &= exhausted or not reached[:-1].any()
        if not reached.any():  # as where there is no operating point
            states, reached[0] = np.zeros_like(states), True
        return Points.of_first_chip(np.append(self._t_norms, trajectory.t_norm[0])[reached], states[reached])

    def _visits(self, trajectory: Trajectory, telling: np.ndarray, sizes: np.ndarray) -> Visits:
        """Return the points that the `telling` pilots have recorded, or for a large system some of them."""
        recorded = np.zeros((0, 2 + len(sizes), len(telling))) if trajectory.visits is None else trajectory.visits
        slots, chips = np.nonzero(np.isfinite(recorded).all(1) & telling)
        most = max(_SPECTRUM_WORK // len(sizes) ** 2, _FEWEST_VISITS)
        kept = np.random.default_rng(0).permutation(len(slots))[:most]
        slots, chips = slots[kept], chips[kept]
        rows = np.asarray(recorded)[slots, :, chips]
        points = Points(rows[:, 0], rows[:, 2:] * sizes, chips, chips % self._corners)
        return Visits(points, rows[:, 1], slots < EACH_KIND)

    def longest_safe_step(self, plan: Plan, design: Design, found: PilotRun) -> float:
        """Return the limit on a step. It is below the plan's only if short steps find what the pilots passed over."""
        dynamics = self._programs.dynamics
        steps = min(
            _FINEST_STEPS[dynamics.hides_features], _FINE_WORK // dynamics.count ** (1 + plan.solver.method.implicit)
        )
        prints = any(each.has_effects for formula in dynamics.formulas for each in formula.traced.operations)
        steps = min(steps, _PRINTED_STEPS) if prints and not dynamics.hides_features else steps
        if found.exhausted or steps < 4 * found.steps:
            return plan.longest
        plan = replace(plan, sizes=found.sizes, solver=replace(plan.solver, steps=_READOUTS, max_steps=16 * steps))
        t_norms = np.maximum(self._t_norms - _OFF_TICKS, 0)

        def follow(**changes: object) -> Trajectory:
            return self._follow(replace(plan, **changes), design, t_norms)  # type: ignore[arg-type]

        def distance(first: Trajectory, second: Trajectory) -> float:
            sizes = np.maximum(first.peaks, second.peaks).max(1, keepdims=True)
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(abs(first.states - second.states) / sizes).max())

        usual, fine = follow(), follow(longest=1 / steps)
        missed = distance(fine, usual)
        # A chaotic or merely inaccurate run moves with the tolerance too, which a missed feature does not.
        if missed < _MISS or missed < 30 * distance(follow(solver=plan.solver.tightened()), usual):
            return plan.longest
        longest = plan.longest / 4
        while longest > 1 / steps and distance(fine, follow(longest=longest)) > _MISS:
            longest /= 4
        return max(longest / 4, 1 / steps)
