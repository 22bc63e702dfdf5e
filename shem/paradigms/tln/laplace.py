"""The stars' centre voltages for all challenges at once, by a Bromwich sum. Time is in units of the readout time.

Without noise a star is linear. A branch's admittance is a continued fraction, and a challenge only selects which ones
add up at the centre. On the line s = γ + iπk the inverse transform is a nearly alternating series, and Euler's
averaging sums its tail as soon as the terms are smooth, which is past the highest resonance.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from shem import Solver
from shem.paradigms.tln.options import PULSE_EDGE, PULSE_WIDTH, READOUT

_BLOCK = 32  # terms that are added at a time
_AVERAGED = 14  # terms at the end of a block over which Euler's weights fall to 0
_CHECK_SHIFT = 3  # the convergence check ends the series this many terms earlier
_CLEARANCE = 3  # terms between the highest resonance and the first averaged one
_FASTEST_SECTION = 200  # 2 / √(1e-10 · 1e-10), in units of the readout time: the corner of the bounds
_MISMATCH_ROOM = 4
_SMALLEST_SIGNAL = 1e-3  # of the pulse's current times the readout time, over the centre capacitance


class Challenges(NamedTuple):
    """A chip's trials: the `references` [count, bits], and each of them with each of the `flipped` bits changed."""

    references: Array
    flipped: Array | np.ndarray


def _euler_weights(shift: int) -> np.ndarray:
    falling = 1 - np.cumsum([math.comb(_AVERAGED, k) for k in range(_AVERAGED)]) / 2**_AVERAGED
    return np.concatenate([np.ones(_BLOCK - _AVERAGED - shift), falling, np.zeros(shift)])


_WEIGHTS = np.stack([np.ones(_BLOCK), _euler_weights(0), _euler_weights(_CHECK_SHIFT)])


def couplings(p: dict[str, Array]) -> Array:
    """The squared rates that link centre, first inductor, first capacitor and so on: [2 · sections, star, branch].

    They and the centre capacitor alone decide the centre voltage.
    """
    c, inductance = p["C"] / READOUT, p["L"] / READOUT
    before = jnp.concatenate([jnp.broadcast_to(c[:1, :, :1], c[:1].shape), c[1:-1]])
    links = jnp.stack([p["gc_s"] * p["gl_t"] / before, p["gc_t"] * p["gl_s"] / c[1:]], 1) / inductance[:, None]
    return links.reshape(-1, *links.shape[2:])


def above_resonances(links: Array, frequency: Array) -> Bool[Array, ""]:
    """Whether no challenge has a resonance as high, by Sturm's test on the stars with every branch connected."""

    def eliminate(pivot: Array, link: Array) -> tuple[Array, Array]:
        return frequency - link / pivot, pivot

    first, others = lax.scan(eliminate, jnp.full_like(links[0], frequency), links[1:], reverse=True, unroll=8)
    return (others > 0).all() & (first > 0).all() & ((links[0] / first).sum(-1) < frequency).all()


def _admittances(links: Array, real: float, imaginary: Array) -> tuple[Array, Array]:
    """Each branch's admittance over the centre capacitance, at each s: real and imaginary part [star, branch, term]."""

    def next_link(load: tuple[Array, Array], link: Array) -> tuple[tuple[Array, Array], None]:
        a, b = real + load[0], imaginary + load[1]
        gain = link[..., None] / (a * a + b * b)
        return (gain * a, -gain * b), None

    open_end = jnp.zeros((*links.shape[1:], len(imaginary)))
    return lax.scan(next_link, (open_end, open_end), links, reverse=True)[0]


def _table(gamma: float, branches: int) -> Float[np.ndarray, "blocks 3 terms"]:
    """For each term its frequency, and the real and imaginary part of all in it that the design does not change."""
    most = _MISMATCH_ROOM * _FASTEST_SECTION * math.sqrt(branches + 3) / math.pi
    k = np.arange((int(most) // _BLOCK + 2) * _BLOCK).reshape(-1, _BLOCK)
    s, edge, width = gamma + 1j * np.pi * k, PULSE_EDGE / READOUT, PULSE_WIDTH / READOUT
    pulse = np.expm1(-s * edge) * np.expm1(-s * (edge + width)) / (edge * s**2)
    factors = math.exp(gamma) * (-1.0) ** k * np.where(k == 0, 0.5, 1) * pulse
    return np.stack([s.imag, factors.real, factors.imag], 1)


def _terms(gamma: float, row: Array, u: Challenges, links: Array) -> Float[Array, "2 terms trials"]:
    """Return one block of the series. A flipped bit changes one branch, so the work grows only with the trials."""
    changes = 1 - 2 * u.references.T[jnp.append(0, u.flipped)]

    def at_centre(admittances: Array, own: Array | float) -> Array:
        branches = jnp.swapaxes(admittances, 1, 2)
        references = jnp.einsum("skb,rb->skr", branches, u.references, precision="highest") + own
        flipped = jnp.pad(branches[..., u.flipped], ((0, 0), (0, 0), (1, 0)))
        return references[:, :, None] + flipped[..., None] * changes

    real, imaginary = _admittances(links, gamma, row[0])
    real, imaginary = at_centre(real, gamma), at_centre(imaginary, row[0][:, None])
    terms = (row[1][:, None, None] * real + row[2][:, None, None] * imaginary) / (real * real + imaginary * imaginary)
    return terms.reshape(2, _BLOCK, -1)


def centre_voltages(p: dict[str, Array], u: Challenges, solver: Solver, gradient: str) -> Float[Array, "trials 2"]:
    """Sum the series until two of its ends agree within `solver.rtol` of the largest voltage, or return NaN."""
    links = couplings(p)
    # The sum aliases the future with weight exp(-2γ), and magnifies rounding by exp(γ).
    gamma = -math.log(max(solver.rtol / 10, float(jnp.finfo(links.dtype).eps) ** (2 / 3))) / 2
    table = _table(gamma, u.references.shape[1])

    def converge(links: Array, u: Challenges) -> tuple[Array, tuple]:
        def add_block(state: tuple) -> tuple:
            total, count, _ = state
            row = jnp.asarray(table)[count]
            sums = jnp.einsum("wk,skt->wst", _WEIGHTS, _terms(gamma, row, u, links), precision="highest")
            plain, averaged, check = total + sums
            smooth = above_resonances(links, row[0, -_AVERAGED - _CHECK_SHIFT - _CLEARANCE])
            allowed = solver.rtol * abs(averaged).max(1).clip(min=_SMALLEST_SIGNAL)
            done = smooth & (abs(averaged - check).max(1) <= allowed).all()
            return jnp.where(done, averaged, plain), count + 1, done

        nothing = (jnp.zeros((2, len(u.references) * (len(u.flipped) + 1))), 0, False)
        total, count, done = lax.while_loop(lambda state: ~state[2] & (state[1] < len(table)), add_block, nothing)
        return jnp.where(done, total, jnp.nan), (links, u, count)

    def backward(saved: tuple, adjoint: Array) -> tuple[Array, None]:
        """Reverse mode cannot go through a loop of unknown length, but the gradient of a sum is another such sum."""
        links, u, count = saved

        def add_block(number: Array, total: Array) -> Array:
            weights = jnp.where(number == count - 1, _WEIGHTS[1], _WEIGHTS[0])
            pull_back = jax.vjp(partial(_terms, gamma, jnp.asarray(table)[number], u), links)[1]
            return total + pull_back(adjoint[:, None] * weights[:, None])[0]

        return lax.fori_loop(0, count, add_block, jnp.zeros_like(links)), None

    reversible = jax.custom_vjp(lambda links, u: converge(links, u)[0])
    reversible.defvjp(converge, backward)
    total = converge(links, u)[0] if gradient == "forward" else reversible(links, u)
    # A value that mismatch has made negative can put a pole to the right of the line.
    return jnp.where((links > 0).all(), total.T * (READOUT / p["C"][0, :, 0]), jnp.nan)
