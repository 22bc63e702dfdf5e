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
    """Return a parameter of which some devices are stuck at a value, whatever the design.

    It is on, off and scaled with mismatch.

    Args:
        value: A number, an array, a trainable or another parameter. Each element is a device.
        share: Each device's chance of being stuck, from 0 to 1.
        at: The value of a stuck device, in the same unit; or several, which are equally likely.

    Example:
        >>> import numpy as np, shem
        >>> cells = shem.stuck(np.full(10_000, 5e-6), share=0.1, at=0.0)
        >>> system = shem.System({"G": cells}, lambda t, x, p, u: p["G"].sum(), 0.0, readout=1.0)
        >>> chips = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("euler", 1)).simulate({}, 4)
        >>> print(f"{(chips.p['G'] == 0).mean():.2f}")
        0.10
    """
    check_range("The share of stuck devices", share, 0, 1)
    values = np.ravel(as_numbers(at, "The values at which devices stick"))
    if not values.size:
        raise ShemError("Stuck devices need at least one value to be stuck at.")
    return Stuck(value, share, values)


def aging(value: Parameter, exponent: float, std: float = 0.0, since: float = 1.0) -> Aging:
    """Return a parameter that drifts with the device's age, as `value`·(age / `since`)**-ν. `Flaws` sets the age.

    Args:
        value: A number, an array, a trainable or another parameter. Each element is a device.
        exponent: The mean of ν, which is normal.
        std: The standard deviation of ν between devices. It scales with mismatch.
        since: The age at which the drift begins, in seconds.

    Example:
        >>> import shem
        >>> system = shem.System({"G": shem.aging(8.0, exponent=0.5, since=20)}, lambda t, x, p, u: p["G"], 0.0, 1.0)
        >>> new = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("euler", 1))
        >>> print(new.replace(flaws=shem.Flaws(age=80)).simulate({}, 1).p["G"].round(3))
        [4.]
    """
    check_range("The exponent of aging", exponent)
    check_range("The std of aging", std, 0)
    check_range("The time since which a device ages", since, 0, above=True)
    return Aging(value, exponent, std, since)


def trim(levels: ArrayLike, by: str) -> Trim:
    """Return a parameter that each chip sets after fabrication, and that is no part of the design.

    Each chip takes the level at which a measure is least. That is measured at the first corner, with noise and inputs
    of its own. Several trims are set in their order.

    Args:
        levels: From 2 to 1024 different numbers, in the parameter's unit.
        by: The name of one of the task's measures.

    Example:
        Levels that are 1 apart leave at most 0.5 of an offset.

        >>> import shem
        >>> parameters = {"offset": shem.mismatch(0, 0.5, "absolute"), "code": shem.trim([-2, -1, 0, 1, 2], by="left")}
        >>> system = shem.System(parameters, lambda t, x, p, u: p["offset"] + p["code"], 0.0, readout=1.0)
        >>> task = shem.Task(measures={"left": lambda y, p, u: abs(y)}, specs={"left": shem.Spec(max=0.5)})
        >>> print(shem.MonteCarlo(system, task, shem.Solver("euler", 1)).test({}, 100).passing().share)
        1.0
    """
    values = np.unique(as_numbers(levels, "The levels of a trim"))
    if np.ndim(levels) != 1 or len(values) != np.size(levels) or not 2 <= len(values) <= MAX_TRIM_LEVELS:
        raise ShemError(f"The levels of a trim must be a list of 2 to {MAX_TRIM_LEVELS} different numbers.")
    return Trim(values, by)
