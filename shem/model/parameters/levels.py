"""The two ways to train a choice among levels: what its raw numbers are, and how a gradient passes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.model.draws import Draw

_START_SPREAD = (0.1, 0.5)  # the least and the most, in raw numbers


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
