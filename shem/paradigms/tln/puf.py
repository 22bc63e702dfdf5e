"""Challenges, responses and the I2O metric of a physical unclonable function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shem import Draw, Task


def random_challenges(draw: Draw, count: int, bits: int) -> Float[Array, "count bits"]:
    return draw.integers(2, (count, bits)).astype(float)


def with_neighbours(references: Float[Array, "references bits"]) -> Float[Array, "trials bits"]:
    """All the references, then all with bit 0 flipped, then all with bit 1 flipped, and so on."""
    bits = references.shape[1]
    return abs(references - jnp.eye(bits + 1, bits, -1)[:, None]).reshape(-1, bits)


def responses(voltages: Any) -> Any:
    return (voltages[..., 0] > voltages[..., 1]).astype(float)


def flip_shares(response: Float[Array, " trials"], bits: int) -> Float[Array, " bits"]:
    """For each bit, the share of the references whose response changes with it. Responses may be soft."""
    grouped = response.reshape(bits + 1, -1)
    reference, flipped = grouped[:1], grouped[1:]
    return (reference * (1 - flipped) + flipped * (1 - reference)).mean(1)


def i2o(response: Float[Array, " trials"], bits: int) -> Float[Array, ""]:
    return abs(flip_shares(response, bits) - 0.5).mean()


def i2o_floor(references: int) -> float:
    """What an ideal PUF scores: the mean distance from 1/2 of the share of heads in this many tosses."""
    pairs = np.arange(1, references // 2 + 1)
    return float(np.prod((2 * pairs - 1) / (2 * pairs)) / 2)


def i2o_task(references: int, bits: int, slope: float) -> Task:
    """Tests take hard responses. Training takes a logistic of this `slope`, per volt."""
    return Task(
        loss=lambda y, p, u: i2o(responses(y), bits),
        sample=lambda draw: with_neighbours(random_challenges(draw, references, bits)),
        surrogate=lambda y, p, u: i2o(jax.nn.sigmoid(slope * (y[:, 0] - y[:, 1])), bits),
        trials=True,
    )
