"""Why simulations of differential equations failed. Each remedy is offered only where it can help."""

import jax
import numpy as np

from shem.engines import runtime
from shem.engines.base import UNSTABLE
from shem.engines.ode.compiled.programs import Programs
from shem.engines.ode.equations.controls import MOST_STOPS
from shem.engines.ode.equations.status import Cause, cause_of, index_of
from shem.engines.solver import Solver


def _state_name(programs: Programs, number: int) -> str:
    """Return the name of one element of the vector of states."""
    for path, leaf in jax.tree.leaves_with_path(programs.dynamics.shapes):
        if number < leaf.size:
            element = "".join(f"[{each}]" for each in np.unravel_index(number, leaf.shape))
            return f"{jax.tree_util.keystr(path, simple=True) or 'x'}{element}"
        number -= leaf.size
    return "x"


def _solver_advice(given: Solver, used: Solver, cause: Cause) -> str:
    """Return the remedy among the solver's settings. The user has `given` a solver, which became the one `used`."""
    precise = " or precision=float64" if runtime.precision() == "float32" else ""
    if not used.stepping:
        return (
            "The Laplace sum did not converge, or mismatch made a value negative. Lower the mismatch, raise "
            "solver.rtol, or choose solver=rk4."
        )
    if not given.adaptive:
        return f"Raise solver.steps (now {used.steps}), or choose solver=auto{precise}. {UNSTABLE}"
    explicit = not (given.automatic or given.method.implicit)
    if cause == Cause.TOO_MANY_STEPS:
        first = f"Choose solver=stiff{precise}, or raise" if explicit else "Raise"
        return f"The solver ran out of steps. {first} solver.max_steps (now {given.max_steps}) or solver.rtol."
    remedy = ""
    if explicit:
        remedy = f" Try solver=stiff{precise}."
    elif precise:
        remedy = " Try precision=float64."
    return (
        "A state grew without bound, or an expression had no value, such as the root or logarithm of a negative number."
        f"{remedy} {UNSTABLE}"
    )


def explain_failure(programs: Programs, used: Solver, status: np.ndarray | None) -> str:
    """Return the commonest failure in `status`, and its remedy."""
    failures = np.zeros(0, int) if status is None else status[status != 0]
    commonest = int(np.bincount(failures).argmax()) if len(failures) else int(Cause.NOT_FINITE)
    cause, index = Cause(cause_of(commonest)), index_of(commonest)
    if cause == Cause.EVENTS_PILE_UP:
        name = programs.system.events[index].name
        return (
            f"The event {f'{name!r}' if name else f'number {index + 1}'} piles up: it fires again and again without "
            "time passing. Make it reset the state further from its condition, or add a condition that ends it."
        )
    if cause == Cause.SWITCH_CHATTERS:
        return (
            "A switch in a drift flips back and forth without end, since each side drives the state to the other. "
            "Smooth it with tanh or sigmoid, or give it hysteresis with a state and two events."
        )
    if cause == Cause.TOO_MANY_STOPS:
        return f"Events and breakpoints pile up past the limit of {MOST_STOPS:,} in a run. Shorten it, or slow them."
    if cause == Cause.BAD_PERIOD:
        return "The period of a pulse or a clock was not above 0. Narrow its bounds, or make its mismatch lognormal."
    if cause in (Cause.NO_BALANCE, Cause.BALANCE_UNDECIDED, Cause.NO_OPERATING_POINT):
        name = _state_name(programs, index)
        undecided = "a balance must decide its own state directly (index 1)"
        return {
            Cause.NO_BALANCE: f"No solution was found for the balance of '{name}'. Give it a better `initial`, and "
            f"check that it has one: {undecided}.",
            Cause.BALANCE_UNDECIDED: f"The balance of '{name}' has a higher index: it depends on no balanced state, "
            f"but {undecided}.",
            Cause.NO_OPERATING_POINT: f"No single operating point was found for '{name}'. Give it a better `initial`, "
            "or a leak if it floats or integrates, or leave out `start: steady`.",
        }[cause]
    if cause == Cause.STEP_TOO_SHORT and programs.dynamics.balanced.any():
        balanced = np.flatnonzero(programs.dynamics.balanced)[:4]
        names = " or ".join(f"'{_state_name(programs, number)}'" for number in balanced)
        return (
            f"The balance of {names} may have ceased to have a solution on the way, as a latch's does where it flips. "
            f"Give that state a drift, with a small capacitance. Otherwise: "
            f"{_solver_advice(programs.solver, used, cause)}"
        )
    return _solver_advice(programs.solver, used, cause)
