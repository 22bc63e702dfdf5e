"""What happens to a device beyond mismatch: it sticks, it ages, or it is trimmed."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from shem.errors import ShemError, check_range
from shem.model.aliases import Parameter
from shem.model.draws import Draw
from shem.model.values import as_numbers

MAX_TRIM_LEVELS = 1024


@dataclass(frozen=True, eq=False)
class Stuck:
    value: Parameter
    share: float
    at: np.ndarray

    def apply(self, value: Array, strength: Array | None, draw: Draw, age: Array | float) -> Array:
        """`strength` multiplies the share, and is None with mismatch off."""
        if strength is None:
            return value
        is_stuck = draw.uniform(value.shape) < strength * self.share
        return jnp.where(is_stuck, jnp.asarray(self.at)[draw.integers(len(self.at), value.shape)], value)


@dataclass(frozen=True, eq=False)
class Aging:
    value: Parameter
    exponent: float
    std: float
    since: float

    def apply(self, value: Array, strength: Array | None, draw: Draw, age: Array | float) -> Array:
        """`strength` multiplies the spread of the exponent, and is None with mismatch off."""
        exponent: Array | float = self.exponent
        if strength is not None and self.std:
            exponent = exponent + strength * self.std * draw.normal(value.shape)
        return value * jnp.exp(-exponent * jnp.log(jnp.maximum(age / self.since, 1)))


@dataclass(frozen=True, eq=False)
class Trim:
    levels: np.ndarray
    by: str

    @property
    def untrimmed(self) -> float:
        """The level that a chip has before it is trimmed."""
        return float(self.levels[len(self.levels) // 2])


def stuck(value: Parameter, share: float, at: ArrayLike) -> Stuck:
    """`value`, but for a `share` of its devices. Those have one of the values `at`, whatever the design.

    It is on, off and scaled with mismatch.

        conductance = shem.stuck(shem.mismatch(weights, 0.1), share=0.01, at=[0, 10e-6])
    """
    check_range("The share of stuck devices", share, 0, 1)
    values = np.ravel(as_numbers(at, "The values at which devices stick"))
    if not values.size:
        raise ShemError("Stuck devices need at least one value to be stuck at.")
    return Stuck(value, share, values)


def aging(value: Parameter, exponent: float, std: float = 0.0, since: float = 1.0) -> Aging:
    """`value`·(age / `since`)**-ν, once the age in seconds has passed `since`. `Flaws` sets the age.

    Each device's ν is normal, with the mean `exponent` and the deviation `std`, which scales with mismatch.

        conductance = shem.aging(weights, exponent=0.05, std=0.02, since=20)
    """
    check_range("The exponent of aging", exponent)
    check_range("The std of aging", std, 0)
    check_range("The time since which a device ages", since, 0, above=True)
    return Aging(value, exponent, std, since)


def trim(levels: ArrayLike, by: str) -> Trim:
    """A parameter that is no part of the design: each chip takes the level at which the measure `by` is least.

    That is measured at the first corner, with noise and inputs of its own. Several trims are set in their order.

        code = shem.trim([-2, -1, 0, 1, 2], by="residual")
    """
    values = np.unique(as_numbers(levels, "The levels of a trim"))
    if np.ndim(levels) != 1 or len(values) != np.size(levels) or not 2 <= len(values) <= MAX_TRIM_LEVELS:
        raise ShemError(f"The levels of a trim must be a list of 2 to {MAX_TRIM_LEVELS} different numbers.")
    return Trim(values, by)
