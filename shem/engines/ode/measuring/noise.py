"""The small-signal noise of one chip's linear equations. A frequency `omega` is in radians per span."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from shem.engines.ode.linalg.dense import factor
from shem.engines.ode.measuring.state_space import in_radians, pole_range, sharpest, shifted
from shem.model.noise.coloured import Flicker
from shem.model.system import System
from shem.model.values import evaluate

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_PANELS = 32  # of equal ratio in a band, before the resonances cut them further
_TOWARDS_A_POLE = np.linspace(0, 1, 7)
_BEYOND = 1e8  # times the fastest pole, or as far below the slowest, a band that has no end is cut off
_CONVERGED = 1e-3  # the share of the power that the last node before such a cut may have, for each factor of e


class Strengths(NamedTuple):
    """The factors on a system's noise: one for each white term, and one for all the coloured noises."""

    white: Array
    coloured: Array | float


class Spectra(NamedTuple):
    """The one-sided power density of each source, per Hz: flat / (1 + (ω·tau)²), and flicker / ω within its band."""

    flat: Array
    tau: Array
    flicker: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, system: System, processes: int, p: PyTree, u: PyTree, strength: Array | float) -> "Spectra":
        """Return those of the Wiener `processes`' rates, and then of each element of the system's `noises`."""
        span = float(system.readout.max())
        rows = [jnp.tile(jnp.array([2.0, 0, 0, 0, 0]), (processes, 1))]
        for each in system.noises.values():
            if isinstance(each, Flicker):
                band = [in_radians(evaluate(end, p, u), span) for end in each.band]
                row: list[Array | float] = [
                    0.0,
                    0.0,
                    strength**2 * in_radians(evaluate(each.density, p, u), span),
                    *band,
                ]
            else:
                tau = evaluate(each.tau, p, u)
                row = [4 * (strength * evaluate(each.rms, p, u)) ** 2 * tau, tau / span, 0.0, 0.0, 0.0]
            rows.append(jnp.stack([jnp.broadcast_to(value, each.shape).ravel() for value in row], 1))
        return cls(*jnp.concatenate(rows).T)

    def at(self, omega: Array) -> Array:
        within = (omega >= self.low) & (omega <= self.high) & (omega > 0)
        lag = jnp.minimum(omega * self.tau, 1e15)
        return self.flat / (1 + lag**2) + jnp.where(within, self.flicker, 0) / jnp.where(within, omega, 1)


class NoiseModel(NamedTuple):
    """The signal c y + d n, where diag(mass) dy/dt = a y + b n, and n are the sources of noise."""

    a: Array
    b: Array
    c: Array
    d: Array

    def density(self, mass: np.ndarray, spectra: Spectra, omega: Array) -> Array:
        """Return the signal's one-sided power density, per Hz.

        One solution w of the adjoint equations gives the response to every source. A step of iterative refinement gives
        it its derivative.
        """
        matrix = shifted(mass, self.a.T, omega)
        solve = factor(lax.stop_gradient(matrix), seldom=True)
        w = solve(lax.stop_gradient(self.c.astype(matrix.dtype)))
        w += solve(self.c - (matrix * w).sum(1))
        responses = (w[:, None] * self.b).sum(0) + self.d
        return (spectra.at(omega) * (responses.real**2 + responses.imag**2)).sum()


class Quadrature(NamedTuple):
    """Gauss's rule over a band, on panels that shrink towards each resonance and end where flicker noise does."""

    omegas: Array
    weights: Array
    is_cut: Array  # at each end, whether the band goes on beyond the panels

    @classmethod
    def over(cls, low: Array, high: Array, poles: Array, spectra: Spectra, has_flicker: bool) -> "Quadrature":
        rates = lax.stop_gradient(jnp.where(spectra.tau > 0, 1 / spectra.tau, spectra.low))
        slowest, fastest = pole_range(jnp.concatenate([poles, rates]))
        is_cut = jnp.stack([low <= 0, high == jnp.inf])
        last = jnp.log(jnp.where(is_cut[1], _BEYOND * jnp.maximum(fastest, lax.stop_gradient(low)), high))
        first = jnp.log(jnp.where(is_cut[0], jnp.minimum(slowest, lax.stop_gradient(high)) / _BEYOND, low))
        centre, width = sharpest(poles)
        reach = jnp.maximum(centre / jnp.where(width == 0, 1, abs(width)), 1) ** _TOWARDS_A_POLE[:, None]
        cuts = [abs(centre + width * reach / 2).ravel(), *([spectra.low, spectra.high] if has_flicker else [])]
        inner = jnp.concatenate(cuts)
        inner = jnp.where(inner > 0, jnp.log(jnp.where(inner > 0, inner, 1)), first)
        inner = jnp.where(inner < first, first, jnp.where(inner > last, last, inner))
        edges = jnp.sort(jnp.concatenate([first + (last - first) * jnp.linspace(0, 1, _PANELS + 1), inner]))
        halves = jnp.diff(edges)[:, None] / 2
        omegas = jnp.exp(edges[:-1, None] + halves * (1 + _NODES.astype(edges.dtype)))
        return cls(omegas.ravel(), (omegas * halves * _WEIGHTS.astype(edges.dtype)).ravel(), is_cut)

    def total(self, densities: Array, span: float) -> Array:
        """Return the power, or NaN if it grows without bound towards an open end of the band."""
        power = (self.weights * densities).sum()
        diverges = self.is_cut & ((self.omegas * densities)[np.array([0, -1])] > _CONVERGED * power)
        return jnp.where(diverges.any(), jnp.nan, power / (2 * math.pi * span))
