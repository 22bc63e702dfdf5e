"""Stuck devices, aging and coloured noise, against closed forms."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import periodogram

import shem


def experiment_of(system, solver=None):
    return shem.MonteCarlo(system, shem.Task(lambda y, p, u: 0.0), solver or shem.Solver("heun", 1))


def test_a_share_of_devices_sticks_whatever_the_design_and_the_others_age():
    weights = shem.AnalogTrainable(np.full(500, 3.0), (1, 5))
    devices = shem.stuck(shem.aging(weights, exponent=0.05, std=0.02, since=20), share=0.1, at=[0, 10])
    experiment = experiment_of(shem.System({"G": devices}, lambda t, x, p, u: 0.0, 0.0, 1.0))

    def built(design=None, **flaws):
        return experiment.replace(flaws=shem.Flaws(**flaws)).simulate(design, 200).p["G"]

    young, aged = built(age=19), built({"G": np.full(500, 2.0)}, age=20 * math.e**10)
    assert [(young == value).mean() for value in (0, 10, 3)] == pytest.approx([0.05, 0.05, 0.9], abs=0.003)
    np.testing.assert_equal(aged[young != 3], young[young != 3])
    mean = 2 * math.exp(-0.5 + 0.2**2 / 2)
    spread = mean * math.sqrt(math.expm1(0.2**2))
    assert (aged[young == 3].mean(), aged[young == 3].std()) == pytest.approx((mean, spread), rel=0.01)
    np.testing.assert_allclose(built(mismatch=None, age=20 * math.e**10), 3 * math.exp(-0.5))
    assert (built(mismatch=2.0) != 3).mean() == pytest.approx(0.2, abs=0.005)
    assert (built(sources=("G (aging)",)) == 3).all()


@pytest.mark.parametrize("start", ["initial", pytest.param("steady", marks=pytest.mark.long)])
def test_coloured_noise_is_stationary_with_its_autocorrelation(start):
    times = np.array([0, 10e-9, 50e-9, 60e-9])
    system = shem.System(
        {"tau": 1e-8},
        lambda t, x, p, u: (p["n"] - x) / 3e-9,
        0.0,
        times,
        output=lambda t, x, p, u: jnp.stack([p["n"], x]),
        noises={"n": shem.coloured(1e-3, lambda p, u: p["tau"])},
        start=start,
    )
    experiment = experiment_of(system, shem.Solver("rk4", 96))
    noise, filtered = np.moveaxis(experiment.simulate(samples=10_000).y / 1e-3, -1, 0)
    np.testing.assert_allclose(np.cov(noise.T), np.exp(-abs(times - times[:, None]) / 1e-8), atol=0.04)
    assert filtered[:, -1].var() == pytest.approx(10 / 13, rel=0.04)
    np.testing.assert_allclose(filtered[:, 0], noise[:, 0] * (start == "steady"), atol=1e-6)
    assert not experiment.replace(flaws=shem.Flaws(noise=0.0)).simulate(samples=10_000).y.any()


def test_flicker_noise_has_its_spectrum_within_the_band_and_none_outside():
    times = np.arange(1, 2049) / 2048
    system = shem.System(
        {},
        lambda t, x, p, u: 0.0,
        0.0,
        times,
        output=lambda t, x, p, u: p["n"],
        noises={"n": shem.flicker(1e-12, (5, 500))},
    )
    y = experiment_of(system).simulate(samples=400).y
    frequencies, density = periodogram(y, 2048, "hann")
    for low, high, right in ((8, 16, 1), (16, 64, 1), (64, 256, 1), (256, 490, 1), (520, 1000, 0)):
        band = (frequencies >= low) & (frequencies < high)
        assert (density * frequencies)[:, band].mean() / 1e-12 == pytest.approx(right, abs=0.08)
    assert y.var() == pytest.approx(1e-12 * math.log(100), rel=0.03)
