"""Calls back into Python from a user's functions: which of them work, and which have no derivative."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from shem.engines.ode.compiled.programs import Programs
from shem.errors import ShemError
from shem.jaxpr.traced import nested_operations


def is_differentiable(programs: Programs) -> bool:
    """Return whether the system can be differentiated, and refuse a callback that the solver cannot run."""
    system, dynamics = programs.system, programs.dynamics

    def everything(t: Array, x: PyTree, p: PyTree, u: PyTree) -> list[PyTree]:
        results = [system.drift(t, x, p, u), system.output(t, x, p, u)]
        if programs.gridded_noise:
            results.append(system.diffusion(t, x, p, u, jnp.ones(len(system.noise)), jnp.ones(system.processes(x))))
        return results

    traced = jax.make_jaxpr(everything)(0.0, dynamics.shapes, *programs.shapes)
    for operation in nested_operations(traced):
        if operation.name == "io_callback":
            raise ShemError(
                "io_callback cannot be used, since a solver calls the equations in any order and more than once. Use "
                "jax.pure_callback for a value, or jax.debug.callback to look at one."
            )
        if operation.name == "pure_callback" and operation.params["vmap_method"] is None:
            raise ShemError('pure_callback must be able to run on many chips: give it vmap_method="sequential".')
    differentiable = all(each.name != "pure_callback" for each in nested_operations(traced, skip={"custom_jvp_call"}))
    if not differentiable and (programs.solver.method.implicit or dynamics.balanced.any() or system.start == "steady"):
        raise ShemError(
            "solver=stiff, balances and operating points need the equations' derivatives, which pure_callback does "
            "not have. Give it a jax.custom_jvp, or choose solver=tsit5."
        )
    return differentiable
