"""The converter at a readout."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from shem.errors import ShemError, check_choice


@dataclass(frozen=True)
class ADC:
    """An analog-to-digital converter, for a system's `output`. Called with an array, it gives the middle of each bin.

    The value is always hard. The gradient passes straight through within the range, and is zero outside it.

    Args:
        bits: From 1 to 24. The range is split into 2**`bits` equal bins.
        range: The lowest and the highest input, in the signal's unit. An input beyond them gets the outermost bin.

    Example:
        >>> import numpy as np, shem
        >>> adc = shem.ADC(bits=2, range=(0, 1))
        >>> print(adc(np.array([0.1, 0.3, 7.0])))
        [0.125 0.375 0.875]
    """

    bits: int
    range: tuple[float, float]

    def __post_init__(self) -> None:
        check_choice("An ADC's bits", self.bits, range(1, 25))
        if len(self.range) != 2 or not -jnp.inf < self.range[0] < self.range[1] < jnp.inf:
            raise ShemError(f"An ADC's range must be (low, high) with low below high, but it is {self.range}.")

    def __call__(self, value: Array) -> Array:
        low, high = self.range
        step = (high - low) / 2**self.bits
        code = jnp.clip(jnp.floor((value - low) / step), 0, 2**self.bits - 1)
        soft = jnp.clip(value, low, high)
        return low + (code + 0.5) * step + (soft - jax.lax.stop_gradient(soft))
