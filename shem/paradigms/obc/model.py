"""Coupled oscillators with injection locking, whose phases x are in units of π.

dx_i = (-Σ_j k_ij sin π(x_i - x_j) - lock sin 2πx_i) dt + α dW_i
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from shem import AnalogTrainable, DiscreteTrainable, System, mismatch, noiseexp
from shem.errors import ShemError
from shem.paradigms.obc.options import LOCK_BOUNDS, READOUT, Options
from shem.paradigms.options import MAX_STATES
from shem.paradigms.stencil import Plane, neighbour_sum

Edges = Int[np.ndarray, "couplings 2"]

# An optimiser's rate counts half the range as 1. The paper's rate is in the lock's own units.
_LOCK_RATE = 1 / LOCK_BOUNDS[1]
_OFFSETS = {4: ((0, 1), (1, 0)), 8: ((0, 1), (1, -1), (1, 0), (1, 1))}


def dac_levels(bits: int) -> np.ndarray:
    return np.array([-1.0, 1.0]) if bits == 1 else np.arange(2**bits) / 2 ** (bits - 1) - 1


def edges_of(shape: tuple[int, ...], connectivity: int | str) -> Edges:
    """The coupled pairs (i, j) with i < j, in rising order. Oscillators are numbered row by row."""
    count = math.prod(shape)
    if count < 2 or (count**2 if connectivity == "all" else count) > MAX_STATES:
        raise ShemError(
            f"Patterns of {shape[0]} × {shape[1]} pixels do not suit paradigm.connectivity={connectivity}: a network "
            f"has from 2 to {MAX_STATES:,} oscillators, or {math.isqrt(MAX_STATES):,} if all are coupled."
        )
    if connectivity == "all":
        return np.stack(np.triu_indices(count, 1), axis=1)
    numbers = np.pad(np.arange(count).reshape(shape), 1, constant_values=-1)
    neighbours = [np.roll(numbers, (-i, -j), (0, 1)) for i, j in _OFFSETS[int(connectivity)]]
    pairs = np.concatenate([np.stack([numbers, each], -1).reshape(-1, 2) for each in neighbours])
    return np.unique(pairs[(pairs >= 0).all(1)], axis=0)


def hebbian(patterns: np.ndarray, edges: Edges, bits: int) -> np.ndarray:
    """The mean of s_i·s_j over the patterns, at the nearest DAC level; at the lower one in a tie."""
    signs = 2.0 * patterns.reshape(len(patterns), -1) - 1
    levels, correlations = dac_levels(bits), (signs[:, edges[:, 0]] * signs[:, edges[:, 1]]).mean(0)
    return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, correlations)]


def _fit(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """`function` on [-1, 1] as a polynomial in the square of its argument, from the highest power."""
    nodes = np.cos(np.pi * (np.arange(64) + 0.5) / 128)
    return np.polyfit(nodes**2, function(nodes), degree).tolist()


_SINE, _COSINE = _fit(np.sinc, 6), _fit(lambda r: np.cos(np.pi * r), 6)


@jax.custom_jvp
def sin_cos_pi(x: Array) -> tuple[Array, Array]:
    """sin πx and cos πx. In float32, polynomials are as accurate as XLA's functions, and run in SIMD lanes."""
    if x.dtype != jnp.float32:
        return jnp.sin(jnp.pi * x), jnp.cos(jnp.pi * x)
    r = x - 2 * jnp.floor(x / 2 + 0.5)
    sine, cosine = math.pi * _SINE[0] * jnp.ones_like(r), _COSINE[0] * jnp.ones_like(r)
    for odd, even in zip(_SINE[1:], _COSINE[1:], strict=True):
        sine, cosine = sine * (r * r) + math.pi * odd, cosine * (r * r) + even
    return jax.lax.optimization_barrier((r * sine, cosine))


@sin_cos_pi.defjvp
def _sin_cos_pi_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    sine, cosine = sin_cos_pi(*primals)
    return (sine, cosine), (jnp.pi * cosine * tangents[0], -jnp.pi * sine * tangents[0])


def _coupler(shape: tuple[int, ...], edges: Edges, connectivity: int | str) -> Callable[[Array, Plane], Plane]:
    """The function (k, v) to Σ_j k_ij v_j."""
    count, missing = math.prod(shape), len(edges)
    first, second = np.concatenate([edges, edges[:, ::-1]]).T
    numbers = np.tile(np.arange(len(edges)), 2)
    if connectivity == "all":
        matrix = np.full((count, count), missing)
        matrix[first, second] = numbers
        return lambda k, v: (jnp.append(k, 0)[matrix] * v.reshape(count, 1)).sum(0).reshape(shape)
    offsets = np.stack(np.divmod(second, shape[1]), 1) - np.stack(np.divmod(first, shape[1]), 1)
    planes = {}
    for offset in np.unique(offsets, axis=0):
        plane, here = np.full(count, missing), (offsets == offset).all(1)
        plane[first[here]] = numbers[here]
        planes[int(offset[0]), int(offset[1])] = plane.reshape(shape)
    return lambda k, v: neighbour_sum({offset: jnp.append(k, 0)[plane] for offset, plane in planes.items()}, v)


def network(options: Options, patterns: Float[np.ndarray, "count rows columns"], edges: Edges) -> System:
    """Return the network, whose input `u["phases"]` is its starting state."""
    shape = patterns.shape[1:]
    coupled = _coupler(shape, edges, options.connectivity)
    degree = np.bincount(edges.ravel()).reshape(shape).astype(float)

    def drift(t: Array, x: Plane, p: dict[str, Array], u: dict[str, Array]) -> Plane:
        # sin(a - b) = sin a cos b - cos a sin b takes two functions for each oscillator, not one for each coupling.
        sine, cosine = sin_cos_pi(x)
        return cosine * coupled(p["k"], sine) - sine * (coupled(p["k"], cosine) + 2 * p["lock"] * cosine)

    start = hebbian(patterns, edges, options.bits) if options.init == "hebbian" else None
    k = DiscreteTrainable(dac_levels(options.bits), start, shape=(len(edges),))
    lock = AnalogTrainable(options.lock, LOCK_BOUNDS, rate=_LOCK_RATE)
    return System(
        {"k": mismatch(k, options.rstd), "lock": mismatch(lock, options.rstd, copies=shape)},
        drift,
        lambda p, u: u["phases"],
        READOUT,
        noise=noiseexp(lambda t, x, p, u: degree if options.noise_per_coupling else 1.0, scale=options.amplitude),
    )
