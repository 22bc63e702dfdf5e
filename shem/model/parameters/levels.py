"""The ways to train a choice among levels: what its raw numbers are, and how a gradient passes."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.errors import ShemError, check_range
from shem.model.draws import Draw

_START_SPREAD = (0.1, 0.5)  # the least and the most, in raw numbers


class Grid:
    """The whole multiples of a step. Each is the number nearest to its decimal value, so 3 times 0.1 is 0.3."""

    def __init__(self, step: float) -> None:
        check_range("A trainable's step", step, 0, above=True)
        self._step = float(step)
        self._numerator, self._denominator = map(float, Fraction(f"{self._step:.15g}").as_integer_ratio())

    def _multiple(self, count: np.ndarray) -> np.ndarray:
        return np.asarray(count * self._numerator / self._denominator + 0.0)  # never -0

    def nearest(self, value: np.ndarray) -> np.ndarray:
        return self._multiple(np.round(value / self._step))

    def within(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest multiple within the bounds."""
        first, last = low / self._step, high / self._step
        first, last = np.ceil(first - 1e-9 * abs(first)), np.floor(last + 1e-9 * abs(last))
        if (first >= last).any():
            raise ShemError(f"The bounds must hold two or more multiples of the step, {self._step:g}. Widen them.")
        return self._multiple(first), self._multiple(last)


class Logits:
    """A logit for each level of each element, relaxed by Gumbel-softmax."""

    def __init__(self, levels: np.ndarray, shape: tuple[int, ...]) -> None:
        self.levels, self.shape = levels, shape

    def encode(self, position: np.ndarray) -> np.ndarray:
        return np.equal.outer(np.arange(len(self.levels)), np.round(position)).astype(np.float64)

    def position(self, raw: np.ndarray) -> np.ndarray:
        return np.asarray(np.argmax(raw, axis=-1 - len(self.shape)))

    def relax(self, raw: Array, draw: Draw, temperature: Array, straight_through: bool) -> Array:
        scores = raw + draw.gumbel(raw.shape)
        levels = jnp.asarray(self.levels).reshape(-1, *(1,) * len(self.shape))
        soft = (jax.nn.softmax(scores / temperature, axis=0) * levels).sum(0)
        if not straight_through:
            return soft
        hard = levels.ravel()[jnp.argmax(scores, axis=0)]
        return hard + (soft - jax.lax.stop_gradient(soft))

    def random(self, generator: np.random.Generator) -> np.ndarray:
        return generator.standard_normal((len(self.levels), *self.shape))


class Rounding:
    """One number for each element, from -1 at the lowest level to 1 at the highest, with the levels evenly between.

    Every sample sees the nearest level. The gradient passes straight through the rounding.
    """

    def __init__(self, levels: np.ndarray, shape: tuple[int, ...]) -> None:
        self.levels, self.shape = levels, shape
        self.spacing = 2 / (len(levels) - 1)

    def encode(self, position: np.ndarray) -> np.ndarray:
        return np.asarray(position * self.spacing - 1)

    def position(self, raw: np.ndarray) -> np.ndarray:
        return np.asarray(np.round((np.clip(raw, -1, 1) + 1) / self.spacing), int)

    def relax(self, raw: Array, draw: Draw, temperature: Array, straight_through: bool) -> Array:
        position = jnp.round((jnp.clip(jax.lax.stop_gradient(raw), -1, 1) + 1) / self.spacing).astype(int)
        derivatives = jnp.asarray(np.gradient(self.levels, self.spacing))
        return jnp.asarray(self.levels)[position] + derivatives[position] * (raw - jax.lax.stop_gradient(raw))

    def random(self, generator: np.random.Generator) -> np.ndarray:
        """Near the middle, since many large weights drown a signal, but not all on it, where derivatives may vanish."""
        return np.clip(generator.normal(0, np.clip(self.spacing / 2, *_START_SPREAD), self.shape), -1, 1)
