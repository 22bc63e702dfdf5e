"""Two switchable stars of LC lines in the time domain, which is the model's definition.

The input `u` is the challenge: 1 for each branch that is connected. Parameters have the axes [section, star, branch];
a star's centre capacitor is its first branch's `C[0]`. The output is the centre voltage of each star.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem import AnalogTrainable, System, mismatch, noiseexp
from shem.model.parameters.nodes import Mismatch
from shem.paradigms.tln.laplace import centre_voltages
from shem.paradigms.tln.options import PULSE_EDGE, PULSE_WIDTH, READOUT, Options

State = dict[str, Array]

_CORNERS = np.cumsum([PULSE_EDGE, PULSE_WIDTH, PULSE_EDGE])


def pulse(t: Array) -> Array:
    return jnp.clip(jnp.minimum(t, _CORNERS[-1].item() - t) / PULSE_EDGE, 0, 1)


def _onward(sections: Array) -> Array:
    """Each section's next one; the line's end is open."""
    return jnp.concatenate([sections[1:], jnp.zeros_like(sections[:1])])


def drift(t: Array, x: State, p: dict[str, Array], u: Array) -> State:
    behind = jnp.concatenate([(u * x["V0"][:, None])[None], x["V"][:-1]])
    per_c, per_l = 1 / p["C"], 1 / p["L"]
    return {
        "V0": (pulse(t) - (u * p["gc_s"][0] * x["I"][0]).sum(-1)) * per_c[0, :, 0],
        "I": p["gl_t"] * per_l * behind - p["gl_s"] * per_l * x["V"],
        "V": p["gc_t"] * per_c[1:] * x["I"] - _onward(p["gc_s"]) * per_c[1:] * _onward(x["I"]),
    }


def thermal_noise(t: Array, x: State, p: dict[str, Array], u: Array) -> State:
    """Return the noise's amplitudes. Each transconductor's is in proportion to its gain, and their powers add."""
    centre = (u * p["gc_s"][0] ** 2).sum(-1)
    return {
        "V0": jnp.where(centre > 0, jnp.sqrt(jnp.where(centre > 0, centre, 1)), 0) / p["C"][0, :, 0],
        "I": jnp.sqrt(p["gl_t"] ** 2 + p["gl_s"] ** 2) / p["L"],
        "V": jnp.sqrt(p["gc_t"] ** 2 + _onward(p["gc_s"]) ** 2) / p["C"][1:],
    }


def readout_noise(p: dict[str, Array], challenges: Array) -> Array:
    """Roughly, the deviation of the stars' difference for each challenge, under noise of amplitude 1.

    A star is lossless, so the noise's energy adds up. The mode that the centre sees holds half of its energy in the
    centre capacitor, and half in the first inductors.
    """
    first = {name: values[0] for name, values in p.items()}
    centre, inductance = first["C"][:, :1] / READOUT, first["L"] / READOUT  # so that float32 can hold their squares
    connected = challenges.sum(-1).clip(min=1)
    direct = (first["gc_s"] / centre) ** 2
    inductors = (first["gl_t"] ** 2 + first["gl_s"] ** 2) * first["gc_s"] / (first["gl_t"] * inductance * centre)
    power = challenges @ direct.sum(0) + (challenges @ inductors.sum(0)) / connected
    return jnp.sqrt(power + 1e-6) / (2 * READOUT) ** 0.5


def stars(options: Options) -> System:
    sections, copies = options.sections, (2, options.branches)

    def parameter(count: int, start: float, bounds: tuple[float, float]) -> Mismatch:
        return mismatch(AnalogTrainable(np.full(count, start), bounds, options.scale), options.rstd, copies=copies)

    parameters = {"C": parameter(sections + 1, 1e-9, (1e-10, 1e-8)), "L": parameter(sections, 1e-9, (1e-10, 1e-8))}
    parameters |= {name: parameter(sections, 1, (0.5, 2)) for name in ("gc_t", "gc_s", "gl_t", "gl_s")}
    return System(
        parameters,
        drift,
        lambda p, u: {"V0": jnp.zeros(2), "I": jnp.zeros((sections, *copies)), "V": jnp.zeros((sections, *copies))},
        READOUT,
        output=lambda t, x, p, u: x["V0"],
        noise=noiseexp(thermal_noise, scale=options.amplitude),
        breakpoints=lambda p, u: _CORNERS,
        laplace=centre_voltages,
    )
