"""The step of each integration method."""

from collections.abc import Callable
from functools import partial

from jaxtyping import Array

from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.methods.explicit import TABLEAUS
from shem.engines.ode.methods.rosenbrock import Rodas
from shem.engines.ode.methods.runge_kutta import Field, Step, explicit_step
from shem.engines.solver import Method


def stepper(method: Method, dynamics: Dynamics) -> Callable[[Field, Array], Step]:
    """Return the function that takes one step of `method` along a field, from a state."""
    if not method.implicit:
        return partial(explicit_step, TABLEAUS[method.name])
    interpolated = bool(dynamics.switches or dynamics.online_measures)
    return Rodas(dynamics.jacobian, dynamics.balanced, interpolated).unit_step
