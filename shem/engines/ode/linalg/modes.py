"""The poles and zeros of one chip's linear equations, diag(mass) dy/dt = a y + b u with the output c y + d u.

An eigenvalue's error is a share of the largest, which leaves nothing of a pole that is many decades slower. So the slow
ones come from the eigenvalues μ of (s·diag(mass) - a)⁻¹ diag(mass) for a small real shift s, as s - 1/μ.

Nothing here has a derivative, but for `growth_rate`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from shem.engines.ode.linalg.bracketing import only_derivative
from shem.engines.ode.linalg.dense import SMALL, eigenvalues, plain_inverse

_SURELY = 64  # times its rounding error, a pole must lie right of the axis to grow
_OFF_THE_POLES = 0.37  # a shift is this share of a pole's magnitude, since it must not be that pole


class Modes(NamedTuple):
    poles: Array  # one for each state; 0 for a balance
    growing: Array  # the one that grows fastest, or 0


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _shifted(mass: np.ndarray, a: Array, shift: Array) -> tuple[Array, Array]:
    """Return shift·diag(mass) - a, and its inverse."""
    matrix = shift * np.diag(mass).astype(a.dtype) - a
    return matrix, plain_inverse(matrix)


def _by_magnitude(poles: Array) -> Array:
    return lax.sort((abs(poles), poles), num_keys=1)[1]


def modes(mass: np.ndarray, a: Array) -> Modes:
    """Return the poles, and the one that surely grows."""
    free, bound, eps = np.flatnonzero(mass), np.flatnonzero(mass == 0), _SURELY * jnp.finfo(a.dtype).eps
    a = reduced = lax.stop_gradient(a)
    if not len(free):
        return Modes(jnp.zeros(len(a)) * 1j, jnp.zeros(()) * 1j)
    if len(bound):  # the balances follow the other states at once
        reduced = a[free][:, free] - a[free][:, bound] @ plain_inverse(a[bound][:, bound]) @ a[bound][:, free]
    fast = _by_magnitude(eigenvalues(_finite(reduced)))
    top = abs(fast[-1])
    shift = jnp.where(top > 0, _OFF_THE_POLES * jnp.where(fast != 0, abs(fast), top).min(), 1)

    matrix, inverse = _shifted(mass, a, shift)
    inverted = eigenvalues(_finite(inverse[free][:, free] if len(bound) else inverse))
    # A slow pole that is the difference of large terms is only as exact as they are.
    terms = (abs(inverse)[:, :, None] * abs(matrix) * abs(inverse.T)[:, None]).sum((1, 2))
    size = jnp.maximum(abs(inverted).max(), jnp.where(mass > 0, terms, 0).max())
    slow = _by_magnitude(jnp.where(inverted != 0, shift - 1 / inverted, top))
    error = eps * size * abs(shift - slow) ** 2
    growing = jnp.concatenate([jnp.where(fast.real > eps * top, fast, 0), jnp.where(slow.real > error, slow, 0)])
    poles = jnp.where(abs(fast) < jnp.sqrt(top) * jnp.sqrt(shift), jnp.where(abs(slow) > error, slow, 0), fast)
    return Modes(jnp.pad(poles, (0, len(bound))), growing[jnp.argmax(growing.real)])


def _eigenvectors(mass: np.ndarray, a: Array, pole: Array) -> tuple[Array, Array]:
    """Return a pole's left and right eigenvector, whose product under the mass is 1. For a pole of 0 they are 0."""
    near = _shifted(mass, lax.stop_gradient(a), pole * (1 + jnp.finfo(a.dtype).eps ** 0.5))[1] * pole
    weights = mass.astype(a.dtype)

    def iterate(_: int, vectors: Array) -> Array:
        vectors = (jnp.stack([near.T, near]) * (vectors * weights)[:, None]).sum(2)
        return vectors / abs(vectors).max(1, keepdims=True)

    start = np.tile(np.cos(np.arange(len(a)) ** 1.5), (2, 1))
    left, right = lax.fori_loop(0, 3, iterate, jnp.asarray(start, near.dtype))
    return _finite(left / (left * weights * right).sum()), _finite(right)


def growth_rate(mass: np.ndarray, a: Array, pole: Array) -> Array:
    """Return the real part of a growing pole, with its derivative in `a`."""
    left, right = _eigenvectors(mass, a, pole)
    return pole.real + only_derivative(((left[:, None] * right).real * _finite(a)).sum())


def _growing_mode(mass: np.ndarray, a: Array) -> tuple[Array, Array]:
    pole = modes(mass, a).growing
    return pole.real, _eigenvectors(mass, a, pole)[0] * mass.astype(a.dtype)


def _unless_dominant(mass: np.ndarray, a: Array) -> tuple[Array, Array]:
    """By Gershgorin's theorem nothing grows if each state's own decay outweighs its couplings."""
    couplings = abs(a) - jnp.diag(abs(jnp.diag(a)) - jnp.diag(a))
    decays = (couplings.sum(0) <= 0).all() | (couplings.sum(1) <= 0).all()
    return lax.cond(decays, lambda: (jnp.zeros(()), jnp.zeros(len(a)) * 1j), lambda: _growing_mode(mass, a))


def growing_mode(mass: np.ndarray, a: Array) -> tuple[Array, Array]:
    """Return the fastest rate of growth or 0, and the weights that give that mode's part of a state."""
    if len(a) <= SMALL:
        return _growing_mode(mass, a)
    return sequential_vmap(partial(_unless_dominant, mass))(lax.stop_gradient(a))


def zeros(mass: np.ndarray, a: Array, b: Array, c: Array, d: Array, middle: Array) -> Array:
    """Return one number for each state, among which are the zeros. Those of about the `middle` size are most exact."""
    shift = _OFF_THE_POLES * middle
    inverse = _shifted(mass, a, shift)[1]
    x, w = (inverse * b).sum(1), (inverse * c[:, None]).sum(0)
    # This is the shifted inverse under the feedback that holds the output at 0, whose poles are the zeros.
    inverted = eigenvalues(_finite((inverse - jnp.outer(x / ((c * x).sum() + d), w)) * mass.astype(a.dtype)))
    return jnp.where(inverted != 0, shift - 1 / inverted, 0)
