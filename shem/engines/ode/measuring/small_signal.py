"""The small-signal response of one chip, about its operating point at time 0."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from shem.engines.ode.equations.controls import is_double
from shem.engines.ode.equations.online import Measurement, measurement
from shem.engines.ode.linalg import newton
from shem.engines.ode.linalg.bracketing import Bounds, Bracket, first_exit, with_derivative
from shem.engines.ode.linalg.dense import eigenvalues, factor
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.model.system import System

_SCANNED = 64  # frequencies, from far below the slowest pole to far above the fastest
_BELOW, _ABOVE = 1e-3, 1e4


class Response(NamedTuple):
    """H(s) = c (s·diag(mass) - a)⁻¹ b + d. States are in units of their sizes, and time in units of the `span`."""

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
        """H, where no derivative is wanted."""
        matrix = self._matrix(omega)
        return (self.c * factor(matrix)(self.b.astype(matrix.dtype))).sum() + self.d

    def _at(self, omega: Array) -> Array:
        """H, with a first derivative that takes none of a linear solver.

        Let M x = b and Mᵀ w = c. Then c x + w (b - M x) + d is H, and is stationary in both x and w.
        """
        matrix = self._matrix(omega)
        systems = jnp.stack([matrix, matrix.T]), jnp.stack([self.b, self.c]).astype(matrix.dtype)
        x, w = jax.vmap(lambda matrix, right: factor(matrix)(right))(*lax.stop_gradient(systems))
        return (self.c * x + w * (self.b - (matrix * x).sum(1))).sum() + self.d

    def gain(self, frequency: Array) -> Measurement:
        return measurement(abs(self._at(2 * math.pi * self.span * frequency)), self.found & (frequency >= 0))

    def phase(self, frequency: Array) -> Measurement:
        response = self._at(2 * math.pi * self.span * frequency)
        # An inversion is 180 degrees, even where its imaginary part is -0.
        imaginary = jnp.where(response.imag == 0, response.imag + jnp.finfo(self.a.dtype).tiny, response.imag)
        angle = jnp.arctan2(imaginary, response.real)
        return measurement(jnp.degrees(angle), self.found & (frequency >= 0) & (response != 0))

    def _poles(self) -> Array:
        """Their sizes. The balances follow the other states at once."""
        free, bound = np.flatnonzero(self.mass), np.flatnonzero(self.mass == 0)
        reduced = self.a[free][:, free]
        if len(bound):
            following = jax.vmap(factor(self.a[bound][:, bound]), 1, 1)(self.a[bound][:, free])
            reduced = reduced - self.a[free][:, bound] @ following
        return abs(eigenvalues(jnp.nan_to_num(reduced, posinf=0, neginf=0))) if len(free) else jnp.ones(1)

    def bandwidth(self) -> Measurement:
        """A scan finds the first frequency below half the power. It includes the poles, where narrow notches lie."""
        fixed = self._replace(**{name: lax.stop_gradient(getattr(self, name)) for name in "abcd"})
        poles = fixed._poles()
        poles = jnp.log(jnp.where(poles > 0, poles, jnp.maximum(poles.max(), 1)))
        lowest, highest = poles.min() + math.log(_BELOW), poles.max() + math.log(_ABOVE)
        scanned = jnp.concatenate([lowest + (highest - lowest) * jnp.linspace(0, 1, _SCANNED), poles])

        def level(gain: Array, at_rest: Array) -> Array:
            """The logarithm of the gain over that at the corner. A place is the logarithm of a frequency."""
            return jnp.log(math.sqrt(2) * gain / at_rest + 1e-30)

        gains = abs(lax.map(fixed._value, jnp.append(jnp.exp(scanned), 0)))
        levels = level(gains[:-1], gains[-1])

        def searched(place: Array) -> Array:
            return level(abs(fixed._value(jnp.exp(place))), gains[-1])[None]

        def moving(place: Array) -> Array:
            return level(*abs(jax.vmap(self._at)(jnp.stack([jnp.exp(place), 0]))))[None]

        after = jnp.where(levels < 0, scanned, highest).min()
        before = jnp.where(scanned < after, scanned, lowest).max()
        ends = [jnp.where(scanned == each, levels, -jnp.inf).max()[None] for each in (before, after)]
        falls = (levels < 0).any() & (levels[0] > 0) & self.found
        bounds = Bounds(jnp.zeros(1), jnp.full(1, jnp.inf), lambda levels: levels < 0)
        place, marked = first_exit(
            searched, bounds, Bracket(before, after, *ends), 1e-9 if is_double() else 1e-5, falls
        )
        place = with_derivative(moving, place, marked & falls)
        return measurement(jnp.exp(place) / (2 * math.pi * self.span), falls)


class OperatingPoint:
    """Of the chip with the parameters `p` and the input `u`. `sizes` are the typical sizes of its states."""

    def __init__(self, system: System, p: Any, u: Any, sizes: Array) -> None:
        self._system, self._chip, self._span = system, (p, u), float(system.readout.max())
        guess = with_safe_derivatives(system.initial, p, u)
        vector, self._tree = ravel_pytree(guess)
        self._sizes, self._mass = sizes[: len(vector)], 1.0 - system.balanced(guess)
        self._root = newton.solve(self._rate, self._chip, vector / self._sizes, np.ones(len(vector), bool), True)

    def _rate(self, chip: tuple, y: Array) -> Array:
        rates = with_safe_derivatives(self._system.drift, jnp.zeros(()), self._tree(y * self._sizes), *chip, fixed=2)
        return ravel_pytree(rates)[0] * self._span / self._sizes

    def response(self, signal: Callable[..., Array], moved: Callable[[Array], tuple]) -> Response:
        """Of `signal(t, x, p, u)`, where `moved(amount)` gives (p, u) with the stimulus changed by that amount."""

        def rate_and_signal(vector: Array) -> Array:
            y, chip = vector[:-1], moved(vector[-1])
            value = with_safe_derivatives(signal, jnp.zeros(()), self._tree(y * self._sizes), *chip, fixed=2)
            return jnp.append(self._rate(chip, y), value)

        slopes = jax.jacfwd(rate_and_signal)(jnp.append(self._root.state, 0))
        # A state that holds its value takes no part, even at 0 Hz.
        held = (slopes[:-1] == 0).all(1)
        a = slopes[:-1, :-1] - jnp.diag(held.astype(slopes.dtype))
        return Response(self._mass, a, slopes[:-1, -1], slopes[-1, :-1], slopes[-1, -1], self._root.found, self._span)
