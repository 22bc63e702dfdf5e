"""The right-hand side that a solver integrates.

Every solver treats the Wiener path as a straight line within a step. Euler's method then converges to the Itô solution
and all the others to the Stratonovich one, so the drift is corrected wherever the system asks for the other calculus.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from shem.engines.solver import Method
from shem.errors import ShemError
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.jaxpr.traced import Depends, TracedFunction
from shem.model.system import System


@dataclass(frozen=True)
class Equation:
    """A system as dx = f dt + g dW, with the correction of the drift f that one method needs."""

    system: System
    processes: int  # 0 without noise
    multiplicative: bool  # whether the noise depends on the state
    correction: float  # the factor of Σ_k (∂g_k/∂x) g_k in the drift

    @classmethod
    def of(cls, system: System, method: Method, noisy: bool, p: PyTree, u: PyTree) -> "Equation":
        """Return the equation for `method`. `p` and `u` are the shapes of one sample's parameters and input."""
        x = jax.eval_shape(system.initial, p, u)
        processes = system.processes(x) if noisy else 0
        if not processes:
            return cls(system, 0, False, 0.0)

        def diffusion(x: PyTree, t: Array, p: PyTree, u: PyTree) -> PyTree:
            return system.diffusion(t, x, p, u, jnp.ones(len(system.noise)), jnp.ones(processes))

        t = jax.ShapeDtypeStruct((), jnp.result_type(float))
        traced = TracedFunction(diffusion, (x, t, p, u), (Depends.STATE, Depends.TIME, Depends.CHIP, Depends.CHIP))
        multiplicative = Depends.STATE in traced.depends_of(traced.results)
        correction = 0.0
        if multiplicative and system.calculus != method.calculus:
            correction = 0.5 if system.calculus == "stratonovich" else -0.5
        return cls(system, processes, multiplicative, correction)

    def check(self, method: Method, gradient: str) -> None:
        """Refuse a gradient method that cannot be used on this equation."""
        if self.multiplicative and (method.calculus, gradient) == ("ito", "adjoint"):
            raise ShemError(
                f"gradient=adjoint cannot run solver={method.name} backwards when noise depends on the state. Choose a "
                "solver from heun, rk4, tsit5, or a gradient from backprop, checkpoint, forward."
            )

    def increment(
        self, t: Array, x: PyTree, p: PyTree, u: PyTree, strengths: Array, dt: ArrayLike, dw: Array | None
    ) -> PyTree:
        """Return f dt + g dW, for one sample."""

        def diffusion(x: PyTree, dw: Array) -> PyTree:
            return with_safe_derivatives(
                lambda t, x, dw, p, u: self.system.diffusion(t, x, p, u, strengths, dw), t, x, dw, p, u, fixed=2
            )

        return self.combine(with_safe_derivatives(self.system.drift, t, x, p, u, fixed=2), diffusion, x, dt, dw)

    def combine(
        self, drift: PyTree, diffusion: Callable[[PyTree, Array], PyTree], x: PyTree, dt: ArrayLike, dw: Array | None
    ) -> PyTree:
        """Return f dt + g dW from the value of f, which this corrects, and the function `diffusion(x, dw)` for g dW."""
        change = jax.tree.map(lambda rate: rate * dt, drift)
        if dw is None:
            return change

        def self_derivative(direction: Array) -> PyTree:
            """Return (∂g_k/∂x) g_k for the process k that `direction` picks."""
            return jax.jvp(lambda x: diffusion(x, direction), (x,), (diffusion(x, direction),))[1]

        if self.correction:
            derivatives = jax.vmap(self_derivative)(jnp.eye(self.processes))
            change = jax.tree.map(lambda old, each: old + self.correction * dt * each.sum(0), change, derivatives)
        return jax.tree.map(jnp.add, change, diffusion(x, dw))
