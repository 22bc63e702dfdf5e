"""Challenges, responses and the I2O metric of a physical unclonable function."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shem import Draw, Task
from shem.paradigms.tln.laplace import Challenges
from shem.paradigms.tln.model import readout_noise
from shem.paradigms.tln.options import Options

_ERROR_WEIGHT = 0.3  # of the bit error rate past its limit, beside the I2O


def random_challenges(draw: Draw, count: int, bits: int) -> Float[Array, "count bits"]:
    return draw.integers(2, (count, bits)).astype(float)


def challenges_of(u: Challenges) -> Float[Array, "trials bits"]:
    """All the references, then all of them with the first of the `flipped` bits changed, and so on."""
    bits = u.references.shape[1]
    return abs(u.references - jax.nn.one_hot(jnp.append(-1, u.flipped), bits)[:, None]).reshape(-1, bits)


def responses(voltages: Float[Array, "*trials 2"]) -> Float[Array, "*trials"]:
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


def i2o_task(options: Options, references: int) -> Task:
    """Return the task of a low I2O. The test takes hard responses, and training a logistic in their place."""
    bits = options.branches

    def excess_errors(y: Array, p: dict[str, Array], u: Challenges) -> Array:
        margin = abs(y[:, 0] - y[:, 1]).reshape(-1, references) / (options.amplitude * readout_noise(p, u.references))
        return _ERROR_WEIGHT * jax.nn.relu(jax.scipy.special.ndtr(-margin).mean() - (options.max_error_rate or 0))

    return Task(
        loss=lambda y, p, u: i2o(responses(y), bits),
        sample=lambda draw: Challenges(random_challenges(draw, references, bits), jnp.arange(bits)),
        surrogate=lambda y, p, u: i2o(jax.nn.sigmoid(options.slope * (y[:, 0] - y[:, 1])), bits),
        penalty=excess_errors if options.max_error_rate is not None and options.amplitude else None,
        trials=challenges_of,
    )
