"""Coloured noise: signals that a system reads from `p`, as it does its parameters.

A run draws each signal's random numbers beforehand. They travel in `p` too, under `drawn_key(name)`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from shem.errors import ShemError
from shem.model.aliases import ChipValues, Quantity
from shem.model.draws import Draw
from shem.model.values import check_not_negative, evaluate

MAX_FLICKER_CYCLES = 100_000  # of the band's upper end, in a run
_TONES_PER_DECADE, _FEWEST_TONES, _USUAL_DECADES = 8, 32, 6


class AugmentedState(NamedTuple):
    """A system's own state, and that of each filtered noise."""

    own: PyTree
    noises: dict[str, Array]


def drawn_key(name: str) -> str:
    return f"{name} (drawn)"


def held_key(name: str) -> str:
    """Return the key in `p` of a value at which a noise that is not drawn is held, to find the response to it."""
    return f"{name} (held)"


@dataclass(frozen=True, eq=False)
class Coloured:
    """An Ornstein-Uhlenbeck process. Its state has a variance of 1."""

    rms: Quantity
    tau: Quantity
    shape: tuple[int, ...]

    def draw(self, draw: Draw, strength: Array | float, p: ChipValues, u: PyTree) -> Array:
        """Its size, and its state at time 0."""
        return jnp.stack([jnp.broadcast_to(strength * evaluate(self.rms, p, u), self.shape), draw.normal(self.shape)])

    def rate(self, p: ChipValues, u: PyTree) -> Array:
        return 1 / evaluate(self.tau, p, u)


@jax.custom_jvp
def _sine_of_cycles(cycles: Array) -> Array:
    """sin(2π·cycles) to 1e-9, by Taylor's series about the nearest zero. XLA's own sine takes one number at a time."""
    halves = jnp.round(2 * cycles)
    angle, series = 2 * math.pi * (cycles - halves / 2), 0.0
    for power in range(13, 0, -2):
        series = (-1) ** (power // 2) / math.factorial(power) + angle**2 * series
    return angle * series * (1 - 2 * (halves - 2 * jnp.floor(halves / 2)))


_sine_of_cycles.defjvps(lambda tangent, _, cycles: 2 * math.pi * _sine_of_cycles(cycles + 0.25) * tangent)


@dataclass(frozen=True, eq=False)
class Flicker:
    """A sum of tones, one at a random frequency in each of many bands of equal ratio, which have equal power.

    Each has a Rayleigh amplitude and a uniform phase. So the value is Gaussian and stationary, and the spectrum over
    many chips is exactly 1/f within the band, and 0 outside it.
    """

    density: Quantity
    band: tuple[Quantity, Quantity]
    shape: tuple[int, ...]

    @property
    def tones(self) -> int:
        low, high = self.band
        decades = _USUAL_DECADES if callable(low) or callable(high) else math.log10(np.max(np.divide(high, low)))
        return max(_FEWEST_TONES, math.ceil(_TONES_PER_DECADE * decades))

    def draw(self, draw: Draw, strength: Array | float, p: ChipValues, u: PyTree) -> Array:
        """Each tone's amplitude, frequency and phase."""
        low, high = (evaluate(end, p, u) for end in self.band)
        shape, width = (self.tones, *self.shape), jnp.log(high / low) / self.tones
        number = np.arange(self.tones).reshape(-1, *(1,) * len(self.shape))
        amplitude = jnp.sqrt(-2 * evaluate(self.density, p, u) * width * jnp.log(draw.uniform(shape)))
        frequency = low * jnp.exp(width * (number + draw.uniform(shape)))
        return jnp.stack([strength * amplitude, frequency, draw.uniform(shape)])

    def signal(self, t: Array, drawn: Array) -> Array:
        amplitude, frequency, phase = drawn
        return (amplitude * _sine_of_cycles(frequency * t + phase)).sum(0)

    def check(self, name: str, span: float) -> None:
        high = self.band[1]
        if not callable(high) and np.max(high) * span > MAX_FLICKER_CYCLES:
            raise ShemError(
                f"The band of '{name}' reaches {np.max(high) * span:.3g} cycles in a run, past the limit of "
                f"{MAX_FLICKER_CYCLES:,}. End it a little above the circuit's own bandwidth, or shorten the run."
            )


def coloured(rms: Quantity, tau: Quantity, shape: tuple[int, ...] = ()) -> Coloured:
    """Return Gaussian noise whose autocorrelation is `rms`²·exp(-|Δt| / `tau`), for a system's `noises`.

    It is stationary from the start.

    Args:
        rms: Its standard deviation, in the signal's unit: a number, or a function of (p, u).
        tau: Its correlation time in seconds, likewise.
        shape: The signal's shape. Each element is independent.

    Example:
        >>> import shem
        >>> noises = {"n": shem.coloured(rms=0.2, tau=1.0)}
        >>> system = shem.System({}, lambda t, x, p, u: 0.0, 0.0, 1.0, output=lambda t, x, p, u: p["n"], noises=noises)
        >>> experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("euler", steps=64))
        >>> print(f"{experiment.simulate({}, 1000).y.std():.1f}")
        0.2
    """
    check_not_negative("The rms of a noise", rms)
    check_not_negative("The correlation time of a noise", tau, above=True)
    return Coloured(rms, tau, tuple(shape))


def flicker(density: Quantity, band: tuple[Quantity, Quantity], shape: tuple[int, ...] = ()) -> Flicker:
    """Return 1/f noise, for a system's `noises`.

    Args:
        density: The one-sided power density at 1 Hz, in the signal's unit squared: a number, or a function of (p, u).
        band: The lowest and the highest frequency in hertz, likewise. There is no power outside them.
        shape: The signal's shape. Each element is independent.

    Example:
        The variance is `density`·ln(high / low), so the deviation here is √(0.02·ln 100) = 0.3.

        >>> import shem
        >>> noises = {"n": shem.flicker(density=0.02, band=(1, 100))}
        >>> system = shem.System({}, lambda t, x, p, u: 0.0, 0.0, 1.0, output=lambda t, x, p, u: p["n"], noises=noises)
        >>> experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("euler", steps=1))
        >>> print(f"{experiment.simulate({}, 1000).y.std():.1f}")
        0.3
    """
    check_not_negative("The density of flicker noise", density)
    fixed = [np.asarray(end) for end in band if not callable(end)]
    if len(band) != 2 or (len(fixed) == 2 and not np.all((fixed[0] > 0) & (fixed[0] < fixed[1]))):
        raise ShemError(f"The band of flicker noise must be two rising frequencies above 0, but it is {band}.")
    return Flicker(density, (band[0], band[1]), tuple(shape))
