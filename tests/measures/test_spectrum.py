"""THD and SNDR, and their gradients, against closed forms, an FFT and ngspice."""

import math

import numpy as np
import pytest

import shem
from shem.engines.spice.measuring.waveform import Trace
from shem.measures.cautions import Caution
from shem.measures.registry import KINDS
from shem.train.trainer import Trainer

ORDERS = np.arange(1, 51)


def cubic(a, tau, spur=1e-3):
    """The powers of the tone, its two harmonics and a spur, after a polynomial and a low-pass."""
    amplitudes = np.array([a + 0.075 * a**3, 0.025 * a**2, 0.025 * a**3, spur])
    return amplitudes**2 / (1 + (2 * np.pi * 1130 * np.array([1, 2, 3, 2.4713]) * tau) ** 2)


def pulses(duty):
    return (np.sin(np.pi * ORDERS * duty) / ORDERS) ** 2


def closed_forms(a, tau, duty):
    tone, second, third, spur = cubic(a, tau)
    return {
        "thd": math.sqrt((second + third) / tone),
        "sndr": 10 * math.log10(tone / (second + spur)),
        "edges": math.sqrt(pulses(duty)[1:].sum() / pulses(duty)[0]),
    }


def test_distortion_of_a_tone_that_is_not_coherent_and_its_gradient(circuit):
    text = """
        readout: 20m
        parameters:
          a: {init: 0.2, bounds: [0.1, 1]}
          tau: {init: 50u, bounds: [10u, 100u]}
          duty: {init: 0.3, bounds: [0.1, 0.9]}
          f: 1130
        signals: {u: a * sin(2 * pi * f * t)}
        states: {v: {drift: (2 + u + 0.05 * u**2 + 0.1 * u**3 + 1m * sin(2 * pi * 2.4713 * f * t) - v) / tau}}
        measures:
          thd: thd(v, f, 1.5m)
          sndr: sndr(v, f, 2.9 * f, 1.5m)
          edges: thd(pulse(0, 1, 0.1m, 0, 0, duty * 5m, 5m), 200)
        specs: {thd: {max: 1}, sndr: {min: 0}, edges: {max: 1}}
    """
    trainer = Trainer(circuit(text, gradient="forward"), shem.Training(batch_size=1), shem.Optimizer())
    sheet, pull_back = trainer.objective.autodiff.linearised(trainer.space.raw, 0, np.arange(1))
    design = {"a": 0.2, "tau": 5e-5, "duty": 0.3}
    right = closed_forms(**design)
    assert {name: each.item() for name, each in sheet.measures.items()} == pytest.approx(right, rel=1e-3)
    for key, value in design.items():
        up, down = (closed_forms(**design | {key: value * factor}) for factor in (1 + 1e-5, 1 - 1e-5))
        reach = abs(float(trainer.space.trainables[key].reach(value)))
        for name in right:
            ours = pull_back({name: np.ones((1, 1))})[key].item() / reach * value / right[name]
            assert ours == pytest.approx((up[name] - down[name]) / 2e-5 / right[name], abs=2e-3), (name, key)


def test_sndr_of_a_sigma_delta_modulator_is_that_of_its_bits(circuit):
    """Nearly all of its noise lies out of the band, and none of that may leak in."""
    text = """
        readout: 2048
        states: {a: {}, b: {}, y: {initial: 1}}
        signals: {u: 0.5 * sin(2 * pi * 5 * t / 2048), next: b + a + u - 2 * y}
        events:
          clock: {every: 1, from: 1, set: {a: a + u - y, b: next, y: "where(next >= 0, 1, -1)"}}
        measures: {narrow: "sndr(y, 5 / 2048, 17.5 / 2048)"}
        specs: {narrow: {min: 60}}
    """
    a, b, bits = 0.0, 0.0, [1.0]
    for tick in range(1, 2048):
        a += 0.5 * math.sin(2 * math.pi * 5 * tick / 2048) - bits[-1]
        b += a - bits[-1]
        bits.append(1.0 if b >= 0 else -1.0)
    powers = abs(np.fft.rfft(bits * np.hanning(2049)[:-1])) ** 2
    right = 10 * math.log10(powers[4:7].sum() / (powers[2:4].sum() + powers[7:18].sum()))
    assert right > 60
    assert circuit(text).test(samples=1).measure("narrow").value == pytest.approx(right, abs=0.1)


TIMES = np.cumsum(np.r_[0, np.random.default_rng(0).uniform(0.01, 0.03, 1000)])


def on_points(kind, x, *numbers, t=TIMES):
    found = Trace(t, x).reading(KINDS[kind], *numbers, None)
    return float(found.value) if found.present else math.nan, int(found.caution or 0)


def test_uneven_points_add_no_distortion():
    angle = 2 * np.pi * TIMES
    x = 5 + np.sin(angle) + 1e-3 * np.cos(3 * angle)
    assert on_points("thd", x, 1) == (pytest.approx(1e-3, rel=2e-3), 0)
    for band in (3, 20, 1e9):
        assert on_points("sndr", x, 1, band) == (pytest.approx(60, abs=0.02), 0)
    assert on_points("sndr", x, 1, 2.99)[0] > 90
    assert on_points("thd", x, 1.02)[1] == Caution.OFF_THE_TONE
    assert math.isnan(on_points("thd", 0 * x + 1, 1)[0])
    assert math.isnan(on_points("thd", x, 0.01)[0])


@pytest.mark.parametrize("periods", [1, 2, 3, 40])
def test_a_square_wave(periods):
    t = np.repeat(np.arange(2 * periods + 1) / 2, 2)[1:-1] + np.r_[0, np.tile([0, 1e-7], 2 * periods - 1), 0]
    x, powers = np.tile([1.0, 1, 0, 0], periods), pulses(0.5)
    assert on_points("thd", x, 1, t=t)[0] == pytest.approx(math.sqrt(powers[1:].sum()), rel=2e-3)
    assert on_points("sndr", x, 1, 5, t=t)[0] == pytest.approx(-10 * math.log10(1 / 9 + 1 / 25), abs=0.02)


def test_white_noise_counts_by_the_band_and_one_without_room_is_missing():
    t = np.linspace(0, 200, 8001)
    x = np.sin(2 * np.pi * t) + 0.1 * np.random.default_rng(1).normal(size=len(t))
    assert on_points("sndr", x, 1, 2, t=t)[0] == pytest.approx(10 * math.log10(0.5 / 1e-3), abs=0.5)
    assert on_points("sndr", x, 1, 1e6, t=t) == (pytest.approx(math.nan, nan_ok=True), Caution.BAND_TOO_WIDE)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ("thd(v, 0)", "frequency of thd"),
        ("thd(v, 2, 0.7)", "a whole period"),
        ("sndr(v, 5, 4)", "reach up to its tone"),
    ],
)
def test_arguments_that_cannot_work_are_refused(circuit, measure, message):
    with pytest.raises(shem.ShemError, match=message):
        circuit(f"readout: 1\nstates: {{v: {{drift: -v}}}}\nmeasures: {{m: '{measure}'}}\nloss: m")
