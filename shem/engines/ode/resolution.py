"""What refining a plan costs, and how the user can ask for it."""

import math

from shem.engines import runtime
from shem.engines.base import Resolution
from shem.engines.ode.adaptive.growth import can_guard
from shem.engines.ode.compiled.plan import Growth, Plan
from shem.engines.ode.compiled.programs import Programs
from shem.model.flaws import MAX_SAMPLES

_CHUNK = 64  # so many chips cost little more than one
_IMPLICIT, _GUARDED = 3, 5  # times the cost of an explicit step, and of an implicit one
_GRADED = 4  # times as many intervals at each stop
_ROUNDING = {"float32": 1e-5, "float64": 1e-9}


def _work(programs: Programs, plan: Plan) -> float:
    solver, dynamics = plan.solver, programs.dynamics
    steps = max(plan.usual_steps, 1 / plan.longest) + plan.usual_stops if solver.adaptive else 0.0
    if programs.gridded_noise or not solver.adaptive:
        at_stops = plan.usual_stops * (_GRADED if math.isfinite(plan.finest) else 1)
        steps = max(steps, ((solver.steps or 1) + at_stops) * 2**plan.halvings)
    each = 1 + (dynamics.count + dynamics.equation.processes + 2 * len(dynamics.online_measures)) / 4
    if solver.method.implicit:
        each *= _IMPLICIT * (_GUARDED if plan.growth == Growth.GUARDED and can_guard(dynamics) else 1)
    return steps * each * len(programs.measuring.passes)


def resolution_of(programs: Programs, plan: Plan) -> Resolution:
    """Return the resolution of a design that is tested under this `plan`."""
    solver, precision, given = plan.solver, runtime.precision(), programs.solver.steps

    def work(refinement: int) -> float:
        return _work(programs, plan.refined(refinement, precision))

    def advice(refinement: int) -> str:
        steps = f"Raise solver.steps (now {given}) to {(given or 1) * 2**refinement}"
        rtol = plan.refined(refinement, precision).solver.rtol
        return f"{steps} and lower solver.rtol to {rtol:g}" if solver.adaptive else steps

    change = "Tightening the solver's tolerance" if solver.adaptive else "Halving the solver's step"
    if solver.adaptive and programs.gridded_noise:
        change += " and halving the step of its noise"
    is_given = given is not None and (programs.gridded_noise or not solver.adaptive)
    # Each level of a fixed grid is compiled anew. That costs more than its chips, so all of them are compared.
    stride, fewest = (2, _CHUNK) if solver.adaptive else (1, MAX_SAMPLES)
    scale = float(plan.sizes.min())
    return Resolution(work, advice if is_given else None, change, stride, fewest, scale, _ROUNDING[precision])
