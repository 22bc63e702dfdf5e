"""From pilots to a plan, so that nobody has to tune a solver. Rates are in units of one over the span."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from shem import notices
from shem.engines.ode.autotune.fast_noise import FastNoise
from shem.engines.ode.autotune.pilots import PilotRun, Pilots
from shem.engines.ode.autotune.spectrum import Spectrum
from shem.engines.ode.autotune.stiffness import Stiffness
from shem.engines.ode.compiled.integrator import Integrator
from shem.engines.ode.compiled.plan import Growth, Plan
from shem.engines.ode.compiled.programs import Programs
from shem.engines.solver import Solver
from shem.files.text import listed
from shem.model.parameters.named import Design, same_design

_EXTREMES = 16  # random corners of the bounds, at which the fastest rate is taken too
_FEWEST_STEPS, _MOST_STEPS = 128, 16_384
_PILOT_STEPS = 20_000
_MANY_STATES = 16  # from which a noisy system is worth putting on one grid for all chips
_MEASURED_NOISE = 8  # times as many intervals, since within one a noisy node swings too little
_DEAR_STEPS = 1000
_GROWING = 10  # the least rate of a mode whose growth matters
_KEPT_PLANS = 4


class Tuner:
    """With `explicit_only`, an automatic solver never turns implicit."""

    def __init__(self, programs: Programs, explicit_only: bool, is_differentiable: bool) -> None:
        self._programs, self._solver = programs, programs.solver
        self._pilots = Pilots(programs)
        self._spectrum = Spectrum(programs, by_differences=not is_differentiable)
        self._stiffness = Stiffness(programs, self._spectrum, allowed=is_differentiable and not explicit_only)
        self._can_linearise = is_differentiable and self._spectrum.complete
        self._is_noise_measured = programs.gridded_noise and bool(programs.dynamics.online_measures)
        self._plans: dict[bytes, Plan] = {}

    @cached_property
    def plan(self) -> Plan:
        """For the starting design, and for wherever training may go from there."""
        if not self._solver.stepping or (self._solver.steps and not self._solver.adaptive):
            return Plan(self._solver, np.ones(self._programs.dynamics.count))
        notices.note("piloting a few chips, to set up the solver")
        generator, trainables = np.random.default_rng(0), self._programs.system.parameters.trainables
        extremes = [
            {name: trainable.decode(np.sign(trainable.random(generator))) for name, trainable in trainables.items()}
            for _ in range(min(_EXTREMES, 4 ** min(4, sum(math.prod(each.shape) for each in trainables.values()))))
        ]
        plan = self._calibrate(self._programs.declared, extremes, None)
        if self._programs.gridded_noise and (plan.solver.steps or 0) > _DEAR_STEPS and not self._solver.steps:
            notices.note(f"noise is drawn on {plan.solver.steps} intervals; a lower solver.steps would be faster")
        return plan

    def plan_for(self, design: Design) -> Plan:
        """For testing one design, which may be far from the start.

        It keeps the start's grid, and so its noise, unless that is much too coarse.
        """
        start, declared = self.plan, self._programs.declared
        if not self._solver.adaptive or same_design(declared, design):
            return start
        key = b"".join(np.asarray(design[name], np.float64).tobytes() for name in declared)
        if key not in self._plans:
            self._plans = dict(list(self._plans.items())[-_KEPT_PLANS:]) | {key: self._calibrate(design, [], start)}
        return self._plans[key]

    def plan_near(self, design: Design) -> Plan:
        """For training at this design: the start's plan, or its stiff stand-in where that would be the faster."""
        plan = self.plan
        if self._stiffness.has_grown(design):
            while plan.stand_in is not None:
                plan = plan.stand_in
        return plan

    def _calibrate(self, design: Design, extremes: list[Design], start: Plan | None) -> Plan:
        pilot, found = self._run_pilots(design, start)
        eigenvalues = self._spectrum.at_corners([design, *extremes], found.even, found.sizes)
        name = self._solver.name
        if self._solver.automatic:
            name = pilot.solver.name
            if start is None:
                self._stiffness.record_stiffest_point(found, eigenvalues)
        steps = self._solver.steps or self._grid_steps(name, eigenvalues)
        if start is not None and steps <= 2 * (start.solver.steps or 0):
            steps = start.solver.steps or steps
        plan = Plan(replace(self._solver, name=name, steps=steps), found.sizes)
        if not self._solver.adaptive:
            return plan
        at_visits = self._spectrum.eigenvalues(design, found.visits.points, found.sizes)
        plan = replace(plan, growth=_growth(at_visits, found), usual_steps=found.steps, usual_stops=found.stops)
        plan = self._with_short_steps(plan, design, pilot, found, eigenvalues[0])
        if self._programs.gridded_noise:
            plan = self._with_graded_noise(plan, design, found, eigenvalues, at_visits[found.visits.at_stop], start)
        return self._with_stand_ins(plan, found, eigenvalues) if self._solver.automatic else plan

    @property
    def always_uses_adaptive_loop(self) -> bool:
        """Whether the plan will be for the adaptive loop, whatever the pilots find."""
        programs = self._programs
        return self._solver.adaptive and not (programs.gridded_noise and programs.dynamics.count >= _MANY_STATES)

    def likely_plan(self) -> Plan | None:
        """One whose programs the real plan is likely to use, if the pilots have yet to run."""
        if "plan" in vars(self) or not self.always_uses_adaptive_loop or self._solver.method.of_diffrax:
            return None
        sizes, stiff = self._at_first_sight(self._programs.declared, None)
        return Plan(replace(self._solver, name="stiff" if stiff else "tsit5"), sizes)

    @property
    def _is_choice_open(self) -> bool:
        return self._stiffness.possible and (self._solver.automatic or not self._solver.adaptive)

    def _at_first_sight(self, design: Design, start: Plan | None) -> tuple[np.ndarray, bool]:
        """The states' sizes, and whether the system is stiff, as its initial state shows them."""
        x = self._spectrum.initial(design)
        sizes = np.where(np.isfinite(x) & (x != 0), abs(x), 1.0) if start is None else start.sizes
        stiff = self._solver.method.implicit or bool(self._programs.dynamics.balanced.any())
        if self._is_choice_open and not stiff:
            has_grown = start is not None and self.plan_near(design).solver.method.implicit
            stiff = has_grown or self._stiffness.shows_at_start(design, x, sizes)
        return sizes, stiff

    def _run_pilots(self, design: Design, start: Plan | None) -> tuple[Plan, PilotRun]:
        """Return the pilots' plan and findings. Where the choice is open, they try the explicit solver first."""
        sizes, stiff = self._at_first_sight(design, start)

        def plan_of(name: str, max_steps: float) -> Plan:
            given = self._solver if self._solver.adaptive else Solver()
            return Plan(replace(given, name=name, max_steps=int(min(given.max_steps, max_steps, _PILOT_STEPS))), sizes)

        if not stiff:
            pilot = plan_of("tsit5", self._stiffness.pilot_patience() if self._is_choice_open else _PILOT_STEPS)
            found = self._pilots.run(pilot, design)
            if not (self._is_choice_open and self._stiffness.held_back(design, found)):
                return pilot, found
        pilot = plan_of("stiff", _PILOT_STEPS)
        return pilot, self._pilots.run(pilot, design)

    def _grid_steps(self, name: str, eigenvalues: np.ndarray) -> int:
        method, rates = replace(self._solver, name=name).method, abs(eigenvalues)
        if method.adaptive and self._spectrum.complete:
            # A node that no even grid could follow gets a graded one, unless it rings.
            beyond = rates[0] * method.steps_per_time_constant > _MOST_STEPS
            if beyond.any():
                rates = np.where(
                    (rates * method.steps_per_time_constant > _MOST_STEPS) & ~_rings(eigenvalues), 0, rates
                )
        # Training may go anywhere within the bounds, but far corners must not make every step dear.
        leeway = 2 if method.adaptive else 16  # under step control, a tested design gets a finer grid if it needs one
        wanted = min(rates.max(), leeway * max(rates[0].max(), 1)) * method.steps_per_time_constant
        if self._is_noise_measured and self._programs.system.noise:
            wanted = max(wanted, _MEASURED_NOISE * rates[0].max() * method.steps_per_time_constant)
        if not method.adaptive:
            wanted = max(wanted, rates.max())
        return 2 ** round(math.log2(np.clip(wanted, _FEWEST_STEPS, _MOST_STEPS)))

    def _with_short_steps(
        self, plan: Plan, design: Design, pilot: Plan, found: PilotRun, eigenvalues: np.ndarray
    ) -> Plan:
        """Error control sees nothing of an oscillation that has yet to start, or of a feature that no step touches."""
        growing = np.where(eigenvalues.real > _GROWING, abs(eigenvalues), 0).max(1)
        lasting = np.minimum.reduce([growing[:-2], growing[1:-1], growing[2:]]).max(initial=0)
        if lasting > found.steps:
            if 4 * lasting < self._solver.max_steps:
                return replace(plan, longest=0.3 / lasting)
            doubt = (
                "The circuit rests at an unstable point, and the solver's steps are too long to show whether it would "
                f"leave it. Start it further from that point, or set solver.max_steps above {4 * lasting:.0f}."
            )
            return replace(plan, growth=Growth.NONE, doubts=(doubt,))
        longest = self._pilots.longest_safe_step(pilot, design, found)
        if longest == pilot.longest:
            return plan
        doubt = (
            "The equations have a brief feature that the solver found only with short steps, so it now takes at least "
            f"{1 / longest:.0f}. A briefer one would still be missed. Write it with pulse or pwl, or as a plain "
            "function of t, or list its times in breakpoints."
        )
        return replace(plan, longest=longest, doubts=(doubt,))

    def _with_graded_noise(
        self,
        plan: Plan,
        design: Design,
        found: PilotRun,
        eigenvalues: np.ndarray,
        at_stops: np.ndarray,
        start: Plan | None,
    ) -> Plan:
        """Shrink the intervals of noise before each stop, to the fastest decay in any phase of any pilot."""
        steps, rates = plan.solver.steps or 1, abs(eigenvalues)
        in_any_phase = abs(at_stops[at_stops.real < 0]).max(initial=0)
        fastest = in_any_phase if in_any_phase > 2 * rates.max() else rates.max()
        finest = 1 / (16 * fastest) if fastest > steps / 2 else math.inf
        if start is not None and start.finest <= 4 * finest:
            finest = start.finest
        return replace(
            plan, finest=finest, doubts=plan.doubts + self._of_fast_noise(design, found, eigenvalues[0], steps)
        )

    def _of_fast_noise(self, design: Design, found: PilotRun, eigenvalues: np.ndarray, steps: int) -> tuple[str, ...]:
        """Return the doubt, if anything hangs on noise that is too fast for so many intervals."""
        rates, dynamics = abs(eigenvalues), self._programs.dynamics
        if not (unresolved := rates > steps).any():
            return ()
        readers = ["whatever it rings in"] * bool((unresolved & _rings(eigenvalues)).any())
        if self._can_linearise:
            points = found.even.followed_by(found.visits.points)
            readers += FastNoise(self._programs).readers(design, found.sizes, points, steps)
        elif (
            dynamics.switches
            or self._is_noise_measured
            or not self._spectrum.is_linear(design, found.even, found.sizes)
        ):
            readers += ["any measure or threshold that reads it, and wherever it is rectified"]
        if not readers:
            return ()
        return (
            f"The circuit has time constants shorter than the {steps} intervals on which its noise is drawn. That "
            f"noise is right at each readout and breakpoint, but too small in between. So it is underrated in "
            f"{listed(readers)}. Measure at a readout, shorten the run, or raise solver.steps towards "
            f"{2 * rates.max():.2g}.",
        )

    def _with_stand_ins(self, plan: Plan, found: PilotRun, eigenvalues: np.ndarray) -> Plan:
        """An automatic choice is made on a few chips of one design, so each cheaper plan has a safer one behind it."""
        solver, dynamics = plan.solver, self._programs.dynamics
        if solver.method.implicit:
            return plan
        if self._stiffness.possible:
            patience = int(min(solver.max_steps, self._stiffness.patience(max(found.steps, 1 / plan.longest))))
            stiff = replace(plan, solver=replace(solver, name="stiff"))
            plan = replace(plan, solver=replace(solver, max_steps=patience), stand_in=stiff)
        even = replace(solver, name="rk4")
        resolved = max(2 * abs(eigenvalues).max(), 4 * found.steps, 1 / plan.longest) <= (solver.steps or 1)
        if self._programs.gridded_noise and dynamics.count >= _MANY_STATES and resolved:
            uses_adaptive_loop = Integrator(dynamics, even, None, dynamics.system.readout).uses_adaptive_loop
            return plan if uses_adaptive_loop else replace(plan, solver=even, stand_in=plan)
        return plan


def _growth(at_visits: np.ndarray, found: PilotRun) -> Growth:
    """Return whether any mode grows at the pilots' visits, and whether the step proposed there would pass over it."""
    growing = np.where(at_visits.real > _GROWING, abs(at_visits), 0).max(1)
    if (growing * found.visits.proposals > 2).any():
        return Growth.GUARDED
    return Growth.SEEN if growing.any() else Growth.NONE


def _rings(eigenvalues: np.ndarray) -> np.ndarray:
    return abs(eigenvalues.imag) > 3 * abs(eigenvalues.real)
