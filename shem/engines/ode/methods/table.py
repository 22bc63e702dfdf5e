"""The step of each integration method."""

from collections.abc import Callable

from jaxtyping import Array

from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.methods.runge_kutta import TABLEAUS, Field, Step
from shem.engines.solver import Method


def stepper(method: Method, dynamics: Dynamics) -> Callable[[Field, Array], Step]:
    """Return the function that takes one step of `method` along a field, from a state."""
    if not method.implicit:
        return TABLEAUS[method.name].step
    from shem.engines.ode.methods.rosenbrock import Rodas  # Diffrax takes a second to load

    read_within = bool(dynamics.switches or dynamics.online_measures)
    return Rodas(tuple(dynamics.balanced.tolist()), read_within, dynamics.jacobian).unit_step
