"""The converter at a readout."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from shem.errors import ShemError, check_choice


@dataclass(frozen=True)
class ADC:
    """Splits `range` into 2**`bits` equal bins, and maps a value to the middle of its bin.

    The value is always hard. The gradient passes straight through within the range, and is zero outside it.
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
