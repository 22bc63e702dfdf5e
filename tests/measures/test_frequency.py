"""What has a frequency, and what has none."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

import shem
from shem import notices
from shem.engines.spice.measuring.waveform import Surrogate, Trace
from shem.measures.cautions import Caution
from shem.measures.registry import KINDS
from shem.montecarlo.cautions import warn_of_cautions

WAVES = """
readout: 40u
parameters:
  w: 2 * pi * 1meg
  x0: 1
  gain: 0
  limit: 0
  ring: 0
  tone: 0
  second: 0
  chirp: 0
  am: 0
  slope: 0
  gated: 0
  tank: 0
signals:
  square: pulse(0, 1, 0, 0, 0, 0.5u, 1u)
  sine: (1 + am * sin(w * t / 9)) * sin(w * t * (1 + chirp * t)) + second * sin(2 * w * t)
states:
  x: {initial: x0, drift: w * y}
  y: {drift: w * ((gain - limit * x * x) * y - x)}
  bias: {drift: (1 - bias) / 15u}
  r: {drift: 7.3 * w * s}
  s: {drift: 7.3 * w * (ring * square - r - s / 12)}
measures:
  f: frequency(tank * x + tone * sine + slope * bias + r + gated * square * (t < 25u))
specs: {f: {min: 0.99meg, max: 1.01meg}}
"""
CASES = {  # the corner, the frequency in MHz, and the caution
    "lossless": ("tank: 1", 1, 0),
    "starting": ("tank: 1, x0: 1u, gain: 0.06, limit: 0.06", 1, 0),
    "settling": ("tank: 1, x0: 6, gain: 0.01, limit: 0.01", 1, 0),
    "dying": ("tank: 1, gain: -0.02", math.nan, Caution.DIES_AWAY),
    "barely dying": ("tank: 1, gain: -0.0005", math.nan, Caution.DIES_AWAY),
    "dying on a drift": ("tank: 0.1, gain: -0.01, slope: 1", math.nan, Caution.DIES_AWAY),
    "stopping": ("gated: 1", math.nan, Caution.DIES_AWAY),
    "drifting": ("tone: 0.03, slope: 1", 1, 0),
    "slightly drifting": ("tone: 1, slope: -1", 1, 0),
    "only drifting": ("slope: 1", math.nan, 0),
    "harmonic": ("tone: 1, second: 0.8", 1, Caution.PATTERN),
    "ringing": ("ring: 1", 1, Caution.PATTERN),
    "modulated": ("tone: 1, am: 0.6", 1, 0),
    "chirp": ("tone: 1, chirp: 5k", 1.297, Caution.UNLIKE_PERIODS),
}


def test_waveforms_with_and_without_a_frequency(circuit):
    experiment = circuit(WAVES + "corners:\n" + "".join(f"  {name}: {{{case[0]}}}\n" for name, case in CASES.items()))
    with notices.heard_by(notices.Listener()):
        sheet = experiment.test(samples=1, converge=False).sheet
    found = dict(zip(CASES, sheet.measures["f"][:, 0] / 1e6, strict=True))
    assert dict(zip(CASES, sheet.cautions["f"][:, 0], strict=True)) == {name: case[2] for name, case in CASES.items()}
    assert found == pytest.approx({name: case[1] for name, case in CASES.items()}, rel=2e-3, nan_ok=True)
    with pytest.warns(shem.ShemWarning) as said:
        warn_of_cautions(sheet, experiment.task)
    assert [("dies away" in str(each.message), "'chirp'" in str(each.message)) for each in said] == [(1, 0), (0, 1)]


T = np.linspace(0, 40, 4001)


def reading(x, noisy=False):
    found = Trace(T, x, noisy=noisy).reading(KINDS["frequency"])
    return float(found.value) if found.present else math.nan, int(found.caution or 0)


def test_a_tank_has_a_frequency_only_if_its_gain_outweighs_its_loss_and_else_says_how_far_off_that_is():
    found = [
        Trace(T, np.exp(net * T) * np.sin(2 * np.pi * T)).measure(KINDS["frequency"]) for net in (-0.2, -0.002, 0.002)
    ]
    assert [isinstance(each, Surrogate) for each in found] == [True, True, False]
    assert found[0] < found[1] < 0 < found[2] == pytest.approx(1, rel=1e-3)


def test_periodic_waveforms_of_any_shape_have_their_frequency_or_a_warning():
    generator, warned = np.random.default_rng(0), 0
    for _ in range(200):
        f, orders = generator.uniform(0.25, 1.2), np.arange(1, 5)[:, None]
        amplitudes = np.r_[1, generator.uniform(0, 1, 3) ** 2][:, None]
        x = (amplitudes * np.sin(2 * np.pi * orders * f * T + generator.uniform(0, 7, (4, 1)))).sum(0) + 3
        value, caution = reading(x)
        warned += caution == Caution.UNLIKE_PERIODS
        assert caution == Caution.UNLIKE_PERIODS or value == pytest.approx(f, rel=1e-3)
    assert warned < 6


def filtered_noise(generator, q):
    pole = np.exp(2 * np.pi * T[1] * (1j - 0.5 / q))
    return lfilter([1], np.poly([pole, pole.conjugate()]).real, generator.normal(size=len(T)))


@pytest.mark.parametrize(("q", "most"), [(0.3, 0), (3, 2), (20, 12)])
def test_noise_through_a_resonator_has_no_frequency(q, most):
    """With a Q near the number of cycles, some runs cannot be told from an oscillation."""
    generator = np.random.default_rng(1)
    assert sum(math.isfinite(reading(filtered_noise(generator, q), True)[0]) for _ in range(100)) <= most


def test_slow_noise_seldom_passes_without_a_word():
    generator = np.random.default_rng(3)
    found = [reading(lfilter([1], [1, -0.996], generator.normal(size=len(T))), True) for _ in range(200)]
    assert sum(math.isfinite(value) and not caution for value, caution in found) <= 4


def test_a_noisy_oscillator_keeps_its_frequency():
    generator = np.random.default_rng(2)
    for _ in range(100):
        diffusion, depth = generator.choice([(0.01, 0), (0.001, 0.4)])
        phase = 2 * np.pi * T + diffusion * generator.normal(size=len(T)).cumsum()
        x = (1 + depth * np.sin(T)) * np.sin(phase) + 0.02 * generator.normal(size=len(T))
        assert reading(x, True) == (pytest.approx(1, rel=0.02), 0)
