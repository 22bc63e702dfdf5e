"""The equations within one segment, as Diffrax's terms. Their time is theta, from 0 to 1 over the segment."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from shem.engines.ode.diffrax.controller import State
from shem.engines.ode.equations.controls import time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics, Noise
from shem.engines.ode.equations.formula import Held


class Segment(NamedTuple):
    """A stretch of normalised time within which one chip's equations are smooth. It is the terms' `args`."""

    chip: ChipConstants
    start: Array
    length: Array
    held: Held
    sizes: Array
    noise: Noise | None  # its `rate` is 0 where the noise has a term of its own

    def time(self, dynamics: Dynamics, theta: Array) -> Array:
        at = self.start + theta * self.length
        if dynamics.system.breakpoints is None:
            return at
        # The drift jumps at a declared breakpoint by itself, so it is read just within the segment.
        margin = jnp.minimum(2 * time_resolution(at), self.length / 2)
        return at + lax.stop_gradient(jnp.clip(at, self.start + margin, self.start + self.length - margin) - at)

    def drift(self, dynamics: Dynamics, theta: Array, y: Array) -> Array:
        """Return dy / dtheta, with the correction that the solver's calculus needs."""
        rate = dynamics.rate(self.chip, self.held, self.time(dynamics, theta), y * self.sizes, self.noise)
        return self.length * rate / self.sizes

    def wiener_scale(self, dynamics: Dynamics) -> Array:
        """Return the deviation of a Wiener process's change over the segment, in the root of the system's own time."""
        lasts = self.length > 0
        return jnp.where(lasts, jnp.sqrt(jnp.where(lasts, self.length, 1) * dynamics.span), 0)

    def diffusion(self, dynamics: Dynamics, theta: Array, y: Array, dw: Array) -> Array:
        """Return the change of `y` that the increments `dw` of standard Wiener processes in theta cause."""
        if (noise := self.noise) is None:
            return jnp.zeros(y.shape)
        # Diffrax's solvers for additive noise check that the term does not read the state at all.
        x = y * self.sizes if dynamics.equation.multiplicative else self.sizes

        def rate(wiener_rate: Array) -> Array:
            return dynamics.rate(self.chip, self.held, self.time(dynamics, theta), x, noise._replace(rate=wiener_rate))

        return jax.jvp(rate, (noise.rate,), (dw * self.wiener_scale(dynamics),))[1] / self.sizes


class Arguments(NamedTuple):
    """A segment, and the tangents of those of its leaves that have one, by their position."""

    segment: Segment
    tangents: dict[int, Array] | None


def drift_term(dynamics: Dynamics) -> diffrax.ODETerm:
    """Return the term of the drift. It moves the state's tangent too, which only serves the step-size control."""

    def field(theta: Array, state: State, arguments: Arguments) -> State:
        drift = arguments.segment.drift(dynamics, theta, state.y)
        if arguments.tangents is None:
            return State(drift, None)
        leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments.segment))

        def moved(changed: dict[int, Array], y: Array) -> Array:
            merged = [changed.get(position, leaf) for position, leaf in enumerate(leaves)]
            return jax.tree.unflatten(structure, merged).drift(dynamics, theta, y)

        primals = {position: leaves[position] for position in arguments.tangents}
        y, tangents = lax.stop_gradient((state.y, (arguments.tangents, state.tangent)))
        return State(drift, jax.jvp(moved, (primals, y), tangents)[1])

    return diffrax.ODETerm(field)


class DiffusionTerm(diffrax.AbstractTerm):
    """The term g dW. Unlike a `ControlTerm`, it forms the matrix g only for a solver that asks for it."""

    dynamics: Dynamics
    path: diffrax.VirtualBrownianTree

    def vf(self, t: Array, y: State, args: Arguments) -> State:
        directions = jnp.eye(max(1, self.dynamics.equation.processes))
        return jax.vmap(lambda dw: self.vf_prod(t, y, args, dw), out_axes=1)(directions)

    def contr(self, t0: Array, t1: Array, **kwargs: bool) -> Array:
        return self.path.evaluate(t0, t1, **kwargs)

    def prod(self, vf: State, control: Array) -> State:
        return State(vf.y @ control, None)

    def vf_prod(self, t: Array, y: State, args: Arguments, control: Array) -> State:
        return State(args.segment.diffusion(self.dynamics, t, y.y, control), None)

    def is_vf_expensive(self, t0: Array, t1: Array, y: State, args: Arguments) -> bool:
        return True
