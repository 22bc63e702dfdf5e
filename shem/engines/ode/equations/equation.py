"""The right-hand side that a solver integrates.

Every solver treats the Wiener path as a straight line within a step. Euler's method then converges to the Itô solution
and all the others to the Stratonovich one, so the drift is corrected wherever the system asks for the other calculus.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from shem.engines.solver import Method
from shem.errors import ShemError
from shem.jaxpr.hoisting import depends_on_first
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.model.system import System


@dataclass(frozen=True)
class Equation:
    system: System
    processes: int  # 0 without noise
    multiplicative: bool  # whether the noise depends on the state
    correction: float  # the factor of Σ_k (∂g_k/∂x) g_k in the drift

    @classmethod
    def of(cls, system: System, method: Method, noisy: bool, p: Any, u: Any) -> "Equation":
        """`p` and `u` are the shapes of one sample's parameters and input."""
        x = jax.eval_shape(system.initial, p, u)
        processes = system.processes(x) if noisy else 0
        if not processes:
            return cls(system, 0, False, 0.0)

        def kick(x: PyTree, t: Array, p: Any, u: Any) -> PyTree:
            return system.kick(t, x, p, u, jnp.ones(len(system.noise)), jnp.ones(processes))

        multiplicative = depends_on_first(kick, x, jax.ShapeDtypeStruct((), jnp.result_type(float)), p, u)
        correction = 0.5 * ((system.calculus == "stratonovich") - (method.calculus == "stratonovich")) * multiplicative
        return cls(system, processes, multiplicative, correction)

    def check(self, method: Method, gradient: str) -> None:
        if self.multiplicative and (method.calculus, gradient) == ("ito", "adjoint"):
            raise ShemError(
                f"gradient=adjoint cannot run solver={method.name} backwards when noise depends on the state. Choose a "
                "solver from heun, rk4, tsit5, or a gradient from backprop, checkpoint, forward."
            )

    def increment(self, t: Array, x: PyTree, p: Any, u: Any, strengths: Array, dt: Any, dw: Array | None) -> PyTree:
        """f dt + g dW, for one sample."""

        def kick(x: PyTree, dw: Array) -> PyTree:
            return with_safe_derivatives(
                lambda t, x, dw, p, u: self.system.kick(t, x, p, u, strengths, dw), t, x, dw, p, u, fixed=2
            )

        return self.combine(with_safe_derivatives(self.system.drift, t, x, p, u, fixed=2), kick, x, dt, dw)

    def combine(
        self, drift: PyTree, kick: Callable[[PyTree, Array], PyTree], x: PyTree, dt: Any, dw: Array | None
    ) -> PyTree:
        """The same from the value of f, and the function `kick(x, dw)` for g dW."""
        change = jax.tree.map(lambda rate: rate * dt, drift)
        if dw is None:
            return change

        def bend(direction: Array) -> PyTree:
            return jax.jvp(lambda x: kick(x, direction), (x,), (kick(x, direction),))[1]

        if self.correction:
            bends = jax.vmap(bend)(jnp.eye(self.processes))
            change = jax.tree.map(lambda old, each: old + self.correction * dt * each.sum(0), change, bends)
        return jax.tree.map(jnp.add, change, kick(x, dw))
