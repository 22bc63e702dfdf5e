"""Calls back into Python from a user's functions: which of them work, and which have no slope."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from shem.engines.ode.compiled.programs import Programs
from shem.errors import ShemError


def _callbacks(jaxpr: Jaxpr, has_own_slope: bool = False) -> Iterator[tuple[Any, bool]]:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in ("pure_callback", "io_callback"):
            yield equation, has_own_slope
        for inner in jaxprs_in_params(equation.params):
            yield from _callbacks(inner, has_own_slope or name.startswith("custom_jvp"))


def is_differentiable(programs: Programs) -> bool:
    """Whether the system can be differentiated. A callback that cannot run on many chips at once is refused."""
    system, dynamics = programs.system, programs.dynamics

    def everything(t: Any, x: Any, p: Any, u: Any) -> Any:
        kick = programs.gridded_noise and system.kick(
            t, x, p, u, jax.numpy.ones(len(system.noise)), jax.numpy.ones(system.processes(x))
        )
        return system.drift(t, x, p, u), system.output(t, x, p, u), kick

    found = list(_callbacks(jax.make_jaxpr(everything)(0.0, dynamics.shapes, *programs.shapes).jaxpr))
    for equation, _ in found:
        if equation.primitive.name == "io_callback":
            raise ShemError(
                "io_callback cannot be used, since a solver calls the equations in any order and more than once. Use "
                "jax.pure_callback for a value, or jax.debug.callback to look at one."
            )
        if equation.params["vmap_method"] is None:
            raise ShemError('pure_callback must be able to run on many chips: give it vmap_method="sequential".')
    differentiable = all(has_own_slope for _, has_own_slope in found)
    if not differentiable and (programs.solver.method.implicit or dynamics.balanced.any() or system.start == "steady"):
        raise ShemError(
            "solver=stiff, balances and operating points need the equations' slopes, which pure_callback does not "
            "have. Give it a jax.custom_jvp, or choose solver=tsit5."
        )
    return differentiable
