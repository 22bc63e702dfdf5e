"""Fourier coefficients of a signal, summed from step to step.

Each step adds the exact integral of the polynomial through its samples against each bin's phasor (Filon's method). So
no bin limits the step, nothing is aliased, and an edge counts at its own time.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.equations.online import OnlineState, StepView
from shem.engines.ode.measuring.windows import LOBATTO, NODES, OnlineWindow
from shem.measures.reductions import Coefficients, Spectrum
from shem.measures.registry import ratio

# A step's polynomial is in u, from -1 to 1. Each of these matrices acts on its samples.
_POLYNOMIAL = np.linalg.inv(np.vander(2 * NODES - 1, increasing=True))
_MEANS = np.array([[(n + power + 1) % 2 / (n + power + 1) for power in range(5)] for n in range(14)])
_SERIES = np.array([(-1) ** (n // 2) / math.factorial(n) for n in range(14)])[:, None] * _MEANS @ _POLYNOMIAL
_AT_1 = np.array([[math.perm(power, order) for power in range(5)] for order in range(5)])
_EVEN, _ODD = (_AT_1 * (np.arange(5) % 2 == parity) @ _POLYNOMIAL for parity in (0, 1))  # their derivatives at 1
_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(2 * NODES - 1, 4)) / np.sqrt(2 * np.arange(5) + 1)[:, None]


def _applied(matrix: np.ndarray, samples: Array) -> Array:
    return (jnp.asarray(matrix, samples.dtype) * samples).sum(1)


def _horner(coefficients: Array, z: Array) -> Array:
    total = coefficients[-1]
    for number in reversed(range(len(coefficients) - 1)):
        total = total * z + coefficients[number]
    return total


def _phasors(angle: Array, bins: int) -> tuple[Array, Array]:
    """Return the cosine and sine of each multiple of an angle, from those of about twice the root of their number."""
    columns = math.isqrt(bins - 1) + 1
    multiples = np.concatenate([np.arange(columns), np.arange(0, bins, columns)])
    angles = angle * jnp.asarray(multiples, angle.dtype)
    cos, sin = lax.optimization_barrier((jnp.cos(angles), jnp.sin(angles)))
    fine_cos, fine_sin, cos, sin = cos[:columns], sin[:columns], cos[columns:, None], sin[columns:, None]
    return (cos * fine_cos - sin * fine_sin).ravel()[:bins], (sin * fine_cos + cos * fine_sin).ravel()[:bins]


def _transforms(samples: Array, angle: Array, bins: int) -> tuple[Array, Array]:
    """Return the polynomial's means times cos(z u) and sin(z u), where z is each multiple of an angle.

    They come from a series below z = 1, and else from integration by parts.
    """
    series, even, odd = lax.optimization_barrier([_applied(matrix, samples) for matrix in (_SERIES, _EVEN, _ODD)])
    z, (cos, sin) = angle * jnp.arange(bins, dtype=angle.dtype), _phasors(angle, bins)
    is_small = z < 1
    small, inverse = jnp.where(is_small, z, 0), 1 / jnp.where(is_small, 1, z)
    square = -(inverse**2)
    with_cos = sin * inverse * _horner(even[::2], square) - cos * square * _horner(even[1::2], square)
    with_sin = -cos * inverse * _horner(odd[::2], square) - sin * square * _horner(odd[1::2], square)
    return (
        jnp.where(is_small, _horner(series[::2], small**2), with_cos),
        jnp.where(is_small, small * _horner(series[1::2], small**2), with_sin),
    )


class OnlineSpectrum(OnlineWindow):
    """It takes the signal less its first value in the window, so that DC leaks nowhere."""

    def begin(self, terms: Callable[[], list[Array]]) -> OnlineState:
        sums = {"real": jnp.zeros(self.bins), "imaginary": jnp.zeros(self.bins), "sloped": jnp.zeros(2)}
        return super().begin(terms) | sums | {"square": jnp.zeros(()), "first": jnp.zeros(())}

    def follow(self, state: OnlineState, arguments: Spectrum, step: StepView) -> tuple[OnlineState, Array]:
        part, _, extent, error = self._sample(state, arguments, step)
        turn = 2 * math.pi * arguments.spacing * self.span
        times = part.start - arguments.start / self.span + part.width * jnp.asarray(NODES, float)
        angles = times * ratio(jnp, 2 * math.pi * self.span, arguments.end - arguments.start)
        first = jnp.where(state["low"] > state["high"], lax.stop_gradient(part.samples[0]), state["first"])
        samples = (part.samples - first) * (1 - arguments.hann * jnp.cos(angles))
        cos, sin = _phasors(turn * times[2], self.bins)
        with_cos, with_sin = _transforms(samples, turn * part.width / 2, self.bins)
        sloped = (part.samples - first) * jnp.sin(angles) * jnp.stack([jnp.cos(turn * times), -jnp.sin(turn * times)])
        return extent | {
            "first": first,
            "sloped": state["sloped"] + lax.stop_gradient(part.width * _applied(LOBATTO, sloped)),
            "real": state["real"] + part.width * (cos * with_cos - sin * with_sin),
            "imaginary": state["imaginary"] - part.width * (sin * with_cos + cos * with_sin),
            "square": state["square"] + lax.stop_gradient(part.width * (_applied(_LEGENDRE, samples) ** 2).sum()),
        }, error

    def result(self, state: OnlineState, arguments: Spectrum) -> tuple[Coefficients, Array]:
        valid = self._lies_in_run(arguments) & jnp.isfinite(state["square"])
        scale = self.span / jnp.where(valid, arguments.end - arguments.start, self.span)
        values, sloped = lax.complex(state["real"], state["imaginary"]), lax.complex(*state["sloped"])
        size = jnp.maximum(-state["low"], state["high"])
        return Coefficients(scale * values, scale * state["square"], scale * sloped, size), valid
