import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import shem


def load(path, solver=None):
    study = shem.load_study("circuit", file=str(path))
    return shem.MonteCarlo(study.system, study.task, solver or shem.Solver())


def fit(experiment, steps=200, **training):
    return shem.fit(
        experiment, shem.Training(steps, **training), shem.Optimizer("adam", 0.05, "cosine", relative=True)
    ).design


@pytest.mark.long
def test_the_rc_samplers_noise_is_kt_over_c(examples):
    experiment = load(examples / "rc_sampler.yaml").replace(flaws=shem.Flaws(mismatch=None))
    for capacitance in (20e-15, 50e-15):
        assert experiment.test({"C": capacitance}, 20_000).loss == pytest.approx(4.14e-21 / capacitance, rel=0.035)
    c = np.geomspace(20e-15, 1e-12, 2000)
    left = np.exp(-2e-9 / (1e3 * c))
    assert fit(experiment)["C"] == pytest.approx(
        c[np.argmin(7 / 12 * left + 4.14e-21 / c * (1 - left))], rel=0.03, abs=0
    )


@pytest.mark.long
def test_the_gm_c_filter_becomes_a_butterworth(examples):
    design = fit(load(examples / "gmc_filter.yaml"), batch_size=32)
    np.testing.assert_allclose([design["gm1"], design["gm2"]], 2e-6 * np.pi * np.sqrt([0.5, 2]), rtol=0.015)


@pytest.mark.long
def test_the_stiff_peak_detector(examples):
    experiment = load(examples / "peak_detector.yaml")
    assert experiment.resolved_solver.name == "stiff"
    y, p, _, _ = experiment.simulate(fit(experiment, 60, batch_size=4))

    def slope(t, x):
        diode = p["Is"][0] * np.expm1(min((x[0] - x[1]) / 0.02585, 40))
        source = np.interp(t, [1e-7, 1.5e-7, 3.5e-7, 4e-7], [0, 2, 2, 0])
        return [((source - x[0]) / 100 - diode) / 50e-15, (diode - x[1] / p["R"][0]) / 1e-11]

    expected = solve_ivp(slope, (0, 5e-6), [0, 0], "Radau", rtol=1e-8, atol=1e-10, max_step=2e-8).y[1, -1]
    assert y["v"][0, 0] == pytest.approx(expected, rel=1e-4)
    assert expected == pytest.approx(0.5, abs=0.08)


@pytest.mark.long
def test_training_for_the_tail_raises_the_yield_which_has_a_closed_form(examples):
    experiment, yields = load(examples / "amplifier_offset.yaml", shem.Solver("rk4", 40)), []
    for training, best in (({}, 1.0), ({"objective": "cvar", "cvar_level": 0.95}, 2.36)):
        area = fit(experiment, batch_size=512, **training)["area"]
        assert area == pytest.approx(best, rel=0.04)
        yields.append(experiment.test({"area": area}, 20_000).yield_at(5))
        assert yields[-1].low < stats.chi2.cdf((5 - area) * area, 1) < yields[-1].high
    assert yields[1].low > yields[0].high + 0.02


@pytest.mark.long
def test_the_programmable_gain_fills_the_adc(examples):
    assert fit(load(examples / "programmable_gain.py"), search=shem.Search(3, 1024))["gain"] == 8


@pytest.mark.long
def test_the_oscillators_find_the_largest_cut(examples):
    experiment = load(examples / "maxcut.py", shem.Solver("heun", 200))
    before, after = experiment.test(), experiment.test(fit(experiment, 60, batch_size=64))
    assert after.samples.min() == 3
    assert after.loss < 3.5 < 5 < before.loss
