"""The frequency response of one chip's linear equations: its scan, exact points and searches.

Values always come from elimination on the equations as they are written, which keeps their exact zeros and so is right
over any number of decades. Poles and zeros only say where to look. A frequency `omega` is in radians per span.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.equations.controls import is_double
from shem.engines.ode.linalg import modes
from shem.engines.ode.linalg.bracketing import Bounds, Bracket, first_exit
from shem.engines.ode.linalg.dense import factor_with_transpose
from shem.measures.response import Point, Scan, Search

_GRID, _MARGIN = 80, 30.0  # points, from that factor below the slowest pole to as far above the fastest
_TAIL = 10.0 ** np.arange(1, 12)  # factors beyond the grid, where the response is all but a power of the frequency
_NEAR_A_ROOT = np.array([0.15, 0.6, 1.5, 4, 20])  # in its real part; its conjugate covers the other side
_MOST_ROOTS = 24  # of the poles, and of the zeros, that get points of their own
_TRUSTED = 64  # times its rounding error, a value must be to count


def pole_range(poles: Array) -> tuple[Array, Array]:
    """Return the least and the greatest magnitude among the poles that are not 0, or else 1."""
    highest = jnp.where((poles != 0).any(), abs(poles).max(), 1)
    return jnp.where(poles != 0, abs(poles), highest).min(), highest


def sharpest(roots: Array) -> tuple[Array, Array]:
    """Return the centre of each of the least damped roots, and its half width, which has the side's sign."""
    if len(roots) > _MOST_ROOTS:
        roots = roots[jnp.argsort(-jnp.nan_to_num(abs(roots.imag) / abs(roots)))[:_MOST_ROOTS]]
    width = jnp.maximum(abs(roots.real), (1e-9 if is_double() else 1e-4) * abs(roots))
    return abs(roots.imag), jnp.where(roots.imag < 0, -width, width)


def shifted(mass: np.ndarray, a: Array, omega: Array) -> Array:
    """Return iω·diag(mass) - a."""
    return lax.complex(-a, omega * np.diag(mass).astype(a.dtype))


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


@partial(jax.tree_util.register_dataclass, data_fields=["a", "b", "c", "d"], meta_fields=["masses"])
@dataclass(frozen=True)
class StateSpace:
    """H(s) = c (s·diag(mass) - a)⁻¹ b + d."""

    a: Array
    b: Array
    c: Array
    d: Array
    masses: tuple[float, ...]

    @property
    def mass(self) -> np.ndarray:
        return np.array(self.masses)

    def _evaluate(self, omega: Array) -> tuple[Array, Array, Array]:
        """Return H, the slope of its logarithm, and the size of the terms of which it is the sum.

        Let M x = b and Mᵀ w = c. Then c x + w (b - M x) + d is H, and is stationary in both x and w. So its derivative
        takes none of a linear solver, and the solver's rounding errors count only in the second order.
        """
        matrix = shifted(self.mass, self.a, omega)
        solve, solve_transposed = factor_with_transpose(lax.stop_gradient(matrix))
        b, c = lax.stop_gradient((self.b.astype(matrix.dtype), self.c.astype(matrix.dtype)))
        x, w = solve(b), solve_transposed(c)
        is_regular = jnp.isfinite(x).all() & jnp.isfinite(w).all()
        x, w = _finite(x), _finite(w)
        value = (self.c * x + w * (self.b - (matrix * x).sum(1))).sum() + self.d
        slope = lax.stop_gradient(-1j * (w * (omega * self.mass.astype(self.a.dtype)) * x).sum() / value)
        size = (_norm(w) * (_norm(matrix) * _norm(x)).sum(1)).sum() + abs(self.d)
        return jnp.where(is_regular, value, jnp.nan), slope, size

    def point(self, omega: Array) -> Point:
        """Return the response, with its gradient. Its frequency is `omega`."""
        value, slope, _ = self._evaluate(omega)
        fixed = lax.stop_gradient(value)
        usable = jnp.isfinite(1 / abs(fixed)) & jnp.isfinite(fixed)
        change = jnp.where(usable, value - fixed, 0) * jnp.where(usable, 1 / fixed, 0)  # of its logarithm
        return Point(omega, value, jnp.log(abs(fixed)) + change.real, jnp.angle(fixed) + change.imag, _finite(slope))

    def scan(self, poles: Array) -> Scan:
        """Return the response on a logarithmic grid, and around each pole and zero, where narrow features lie.

        A value that has overflowed, or is only the rounding error of a difference, is left out.
        """
        fixed, (slowest, fastest) = lax.stop_gradient(self), pole_range(poles)
        low, high = slowest / _MARGIN, fastest * _MARGIN
        zeros = modes.zeros(self.mass, fixed.a, fixed.b, fixed.c, fixed.d, jnp.sqrt(low) * jnp.sqrt(high))
        near = [abs(centre + _NEAR_A_ROOT[:, None] * width).ravel() for centre, width in map(sharpest, (poles, zeros))]
        grid = jnp.exp(jnp.linspace(jnp.log(low), jnp.log(high), _GRID))
        omegas = jnp.concatenate([low / _TAIL, grid, high * _TAIL, *near]).astype(low.dtype)
        omegas = jnp.where((omegas > low / _TAIL[-1]) & (omegas < high * _TAIL[-1]), omegas, low)
        values, _, sizes = lax.map(fixed._evaluate, omegas)
        limits = jnp.finfo(omegas.dtype)
        trusted = (abs(values) > _TRUSTED * (limits.eps * sizes + limits.tiny / limits.eps)) & jnp.isfinite(values)
        # Those that are not trusted become copies of the last that is.
        last = jnp.argmax(jnp.where(trusted, omegas, 0))
        omegas, values = (jnp.where(trusted, each, each[last]) for each in (omegas, values))
        return Scan.of(jnp, *lax.sort((omegas, values), num_keys=1, is_stable=False))

    def search(self, search: Search) -> Array:
        """Return the frequency that a search finds, without a derivative."""
        fixed, search = lax.stop_gradient((self, search))
        width = jnp.log(search.after / search.before)

        def error(theta: Array) -> Array:
            return search.error(jnp, *fixed._evaluate(search.before * jnp.exp(theta * width))[:2])[None]

        bounds = Bounds(jnp.zeros(1), jnp.full(1, jnp.inf), lambda errors: errors <= 0)
        bracket = Bracket(jnp.zeros(()), jnp.ones(()), abs(search.at_before)[None], -abs(search.at_after)[None])
        theta, _ = first_exit(error, bounds, bracket, 1e-9 if is_double() else 1e-5, search.wanted)
        return search.before * jnp.exp(theta * width)


def _norm(array: Array) -> Array:
    """Return the magnitudes to within a factor of √2, with no root."""
    return lax.stop_gradient(abs(array.real) + abs(array.imag))


def in_hertz(omega: Array, span: float) -> Array:
    return omega / (2 * math.pi * span)


def in_radians(frequency: Array, span: float) -> Array:
    return frequency * (2 * math.pi * span)
