"""The small-signal response of one chip, about its operating point at time 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from shem.engines.ode.equations.controls import is_double
from shem.engines.ode.linalg import newton
from shem.engines.ode.linalg.bracketing import Bounds, Bracket, first_exit, with_derivative
from shem.engines.ode.linalg.dense import eigenvalues, factor
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.measures.response import FrequencyResponse, Level, Scan
from shem.model.system import System

_SCANNED = 64  # frequencies, from far below the slowest pole to far above the fastest
_BELOW, _ABOVE = 1e-3, 1e4


@dataclass(frozen=True)
class StateSpaceResponse(FrequencyResponse):
    """H(s) = c (s·diag(mass) - a)⁻¹ b + d. States are in units of their sizes, and time in units of the `span`."""

    xp = jnp
    mass: np.ndarray
    a: Array
    b: Array
    c: Array
    d: Array
    found: Array  # whether there is an operating point
    span: float

    def _matrix(self, omega: Array) -> Array:
        return 1j * omega * jnp.diag(jnp.asarray(self.mass, float)) - self.a

    def _value(self, omega: Array) -> Array:
        """Return H, without a derivative."""
        matrix, b, c, d = lax.stop_gradient((self._matrix(omega), self.b, self.c, self.d))
        return (c * factor(matrix)(b.astype(matrix.dtype))).sum() + d

    def _at(self, omega: Array) -> Array:
        """Return H, with a first derivative that takes none of a linear solver.

        Let M x = b and Mᵀ w = c. Then c x + w (b - M x) + d is H, and is stationary in both x and w.
        """
        matrix = self._matrix(omega)
        systems = jnp.stack([matrix, matrix.T]), jnp.stack([self.b, self.c]).astype(matrix.dtype)
        x, w = jax.vmap(lambda matrix, right: factor(matrix)(right))(*lax.stop_gradient(systems))
        return (self.c * x + w * (self.b - (matrix * x).sum(1))).sum() + self.d

    def at(self, frequency: Array) -> Array:
        return self._at(2 * math.pi * self.span * frequency)

    def _pole_magnitudes(self) -> Array:
        """Return the poles' magnitudes. The balances follow the other states at once, so they are eliminated."""
        a, free, bound = lax.stop_gradient(self.a), np.flatnonzero(self.mass), np.flatnonzero(self.mass == 0)
        reduced = a[free][:, free]
        if len(bound):
            reduced = reduced - a[free][:, bound] @ jax.vmap(factor(a[bound][:, bound]), 1, 1)(a[bound][:, free])
        return abs(eigenvalues(jnp.nan_to_num(reduced, posinf=0, neginf=0))) if len(free) else jnp.ones(1)

    def scan(self) -> Scan:
        """Return the response on a logarithmic grid, and at the poles, where narrow notches lie."""
        poles = self._pole_magnitudes()
        poles = jnp.log(jnp.where(poles > 0, poles, jnp.maximum(poles.max(), 1)))
        lowest, highest = poles.min() + math.log(_BELOW), poles.max() + math.log(_ABOVE)
        omegas = jnp.exp(jnp.concatenate([lowest + (highest - lowest) * jnp.linspace(0, 1, _SCANNED), poles]))
        values = lax.map(self._value, jnp.append(omegas, 0))
        return Scan(omegas / (2 * math.pi * self.span), values[:-1], values[-1])

    def refine(self, level: Level, scan: Scan, before: Array, after: Array, wanted: Array) -> Array:
        """Search in the logarithm of the frequency, and differentiate the root by the implicit function theorem."""

        def searched(log_omega: Array) -> Array:
            return lax.stop_gradient(level(self._value(jnp.exp(log_omega)), scan.at_dc))[None]

        def moving(log_omega: Array) -> Array:
            return level(*jax.vmap(self._at)(jnp.stack([jnp.exp(log_omega), 0])))[None]

        levels, wanted = lax.stop_gradient(level(scan.values, scan.at_dc)), wanted & self.found
        ends = [jnp.log(2 * math.pi * self.span * each) for each in (before, after)]
        ends += [jnp.where(scan.frequencies == each, levels, -jnp.inf).max()[None] for each in (before, after)]
        bounds = Bounds(jnp.zeros(1), jnp.full(1, jnp.inf), lambda levels: levels < 0)
        log_omega, marked = first_exit(searched, bounds, Bracket(*ends), 1e-9 if is_double() else 1e-5, wanted)
        return jnp.exp(with_derivative(moving, log_omega, marked & wanted)) / (2 * math.pi * self.span)


class OperatingPoint:
    """The steady state of the chip with the parameters `p` and input `u`. `sizes` are typical of its states."""

    def __init__(self, system: System, p: PyTree, u: PyTree, sizes: Array) -> None:
        self._system, self._chip, self._span = system, (p, u), float(system.readout.max())
        guess = with_safe_derivatives(system.initial, p, u)
        vector, self._tree = ravel_pytree(guess)
        self._sizes, self._mass = sizes[: len(vector)], 1.0 - system.balanced(guess)
        self._root = newton.solve(self._rate, self._chip, vector / self._sizes, np.ones(len(vector), bool), True)

    def _rate(self, chip: tuple, y: Array) -> Array:
        rates = with_safe_derivatives(self._system.drift, jnp.zeros(()), self._tree(y * self._sizes), *chip, fixed=2)
        return ravel_pytree(rates)[0] * self._span / self._sizes

    def response(self, signal: Callable[..., Array], moved: Callable[[Array], tuple]) -> StateSpaceResponse:
        """Linearise `signal(t, x, p, u)`. `moved(amount)` gives (p, u) with the stimulus changed by that amount."""

        def rate_and_signal(vector: Array) -> Array:
            y, chip = vector[:-1], moved(vector[-1])
            value = with_safe_derivatives(signal, jnp.zeros(()), self._tree(y * self._sizes), *chip, fixed=2)
            return jnp.append(self._rate(chip, y), value)

        jacobian = jax.jacfwd(rate_and_signal)(jnp.append(self._root.state, 0))
        # A state that holds its value takes no part, even at 0 Hz.
        held = (jacobian[:-1] == 0).all(1)
        a = jacobian[:-1, :-1] - jnp.diag(held.astype(jacobian.dtype))
        b, c, d = jacobian[:-1, -1], jacobian[-1, :-1], jacobian[-1, -1]
        return StateSpaceResponse(self._mass, a, b, c, d, self._root.found, self._span)
