"""The cellular nonlinear network: dx/dt = -x + A ∗ f(x) + B ∗ u + z, with its own mismatch on every connection."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shem import AnalogTrainable, System, mismatch, noiseexp
from shem.model.parameters.nodes import Mismatch
from shem.paradigms.cnn.options import READOUT, Options
from shem.paradigms.stencil import Plane, neighbour_sum

CLASSIC = {"A": np.diag([0.0, 2.0, 0.0]), "B": np.diag([0.0, 9.0, 0.0]) - 1, "z": np.array(-0.5)}
BOUNDS = (-10, 10)

_CORNER_EDGE_CENTRE = [[0, 1, 0], [1, 2, 1], [0, 1, 0]]


@jax.custom_jvp
def saturate(x: Array) -> Array:
    """Return the paper's f. One comparison gives its derivative, where `clip` would take several."""
    return jnp.clip(x, -1, 1)


saturate.defjvps(lambda tangent, _, x: jnp.where(jnp.abs(x) < 1, tangent, 0))


def convolve(template: Float[Array, "3 3 *cells"], values: Plane) -> Plane:
    """Cell (i, j) weighs cell (k, l) by template[1 + i - k, 1 + j - l]."""
    # The gradient of one split is one concatenation, where that of nine slices would be nine arrays of full size.
    planes = jnp.split(template.reshape(9, *template.shape[2:]), 9)
    weights = {(1 - i // 3, 1 - i % 3): jnp.broadcast_to(p.squeeze(0), values.shape) for i, p in enumerate(planes)}
    return neighbour_sum(weights, values)


def ideal_edges(image: Plane) -> Plane:
    """The classic template's output. Its cells are independent: dx/dt = x + drive until they saturate for good."""
    drive = convolve(jnp.asarray(CLASSIC["B"]), image) + float(CLASSIC["z"])
    return saturate(drive * math.expm1(READOUT))


def network(options: Options, shape: tuple[int, int]) -> System:
    """Return the network, whose input `u` is an image of this shape."""

    def drift(t: Array, x: Plane, p: dict[str, Array], u: Plane) -> Plane:
        return convolve(p["A"], saturate(x)) - x + (convolve(p["B"], u) + p["z"])

    def parameter(name: str) -> Mismatch:
        tie = _CORNER_EDGE_CENTRE if options.symmetric and name != "z" else None
        return mismatch(AnalogTrainable(CLASSIC[name], BOUNDS, tie=tie), options.rstd, copies=shape)

    return System(
        {name: parameter(name) for name in CLASSIC},
        drift,
        lambda p, u: jnp.zeros(shape),
        READOUT,
        output=lambda t, x, p, u: saturate(x),
        noise=noiseexp(lambda t, x, p, u: 1.0, scale=options.amplitude),
    )
