"""No solver steps over a pulse, a burst of noise or a narrow smooth feature."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import shem

# Each state integrates one pulse of width w at the time d, which differ from chip to chip.
AREAS = {
    "exp(-((t - d) / w)**2)": math.sqrt(math.pi),
    "exp(-(t - 1.1 * d) * (t - 1.1 * d) / (2 * w**2))": math.sqrt(2 * math.pi),
    "sigmoid((t - 1.2 * d) / w * 20) - sigmoid((t - 1.2 * d - w) / w * 20)": 1,
    "1 / (1 + ((t - 1.3 * d) / w)**2)**2": math.pi / 2,
    "max(0, 1 - abs(t - 1.4 * d) / w)": 1,
    "abs(t - 1.5 * d) < w": 2,
    "pulse(0, 1, 1.6 * d, 0, 0, w)": 1,
    "pwl(1.7 * d, 0, 1.7 * d + w, 1, 1.7 * d + 2 * w, 0)": 1,
}


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [
        ("auto", 2e-4),
        pytest.param("stiff", 2e-4, marks=pytest.mark.long),
        ("rk4", 2e-3),
        pytest.param("euler", 0.07, marks=pytest.mark.long),
    ],
)
def test_narrow_pulses_of_every_shape_at_drawn_times(circuit, solver, tolerance):
    text = "readout: 1u\nloss: 0\ninputs: {d: {uniform: [100n, 500n]}}\n"
    text += "parameters: {w: {value: 1p, mismatch: 0.2}}\nstates:\n"
    text += "".join(f"  s{number}: {{drift: '({shape}) / w'}}\n" for number, shape in enumerate(AREAS))
    y = circuit(text, shem.Solver(solver, 64)).simulate(samples=16).y
    np.testing.assert_allclose(np.hstack(list(y.values())), np.tile(list(AREAS.values()), (16, 1)), rtol=tolerance)


def test_a_gaussian_pulse_and_a_pulse_between_two_fixed_steps(circuit):
    assert circuit("gaussian_pulse").test().loss == pytest.approx(math.sqrt(math.pi), rel=1e-5)
    assert circuit("fixed_step_misses_pulse", shem.Solver("rk4")).test().loss == pytest.approx(1)


def test_pulse_trains_follow_each_chips_own_delay_and_period(circuit):
    outcome = circuit("pulse_train_delay").simulate(samples=32)
    np.testing.assert_allclose(outcome.y["v"][:, 0], np.where(outcome.u["delay"] < 1e-7, 100, 10), rtol=1e-6)
    assert circuit("pulse_train_period").test({"period": 10e-9}).loss == pytest.approx(100)


def test_a_burst_of_noise_has_its_variance(circuit):
    score = circuit("gated_noise").test(samples=20_000)
    assert score.loss == pytest.approx(2, abs=4 * score.stderr)


@pytest.mark.parametrize("solver", ["auto", "heun"])
@pytest.mark.long
def test_bursts_of_noise_of_other_shapes(circuit, solver):
    y = (
        circuit(
            """
        readout: 1
        loss: 0
        states:
          smooth: {noise: 1k * exp(-((t - 0.3) / 1u)**2)}
          ramped: {noise: "pulse(0, 1k, 0.5, 1u, 2u, 0)"}
          gated: {noise: 1k * (0.7 < t < 0.700001)}
        """,
            shem.Solver(solver, 16),
        )
        .simulate(samples=8000)
        .y
    )
    assert {name: each.var() for name, each in y.items()} == pytest.approx(
        {"smooth": math.sqrt(math.pi / 2), "ramped": 1, "gated": 1}, rel=0.06
    )


def hidden_pulse(t, x, p, u):
    return jnp.interp(t, jnp.array([0, 0.4301, 0.4302, 0.4303, 1]), jnp.array([0, 0, 1e4, 0, 0]))


@pytest.mark.long
def test_a_pulse_in_a_table_is_found_by_the_pilots_and_warned_of():
    experiment = shem.MonteCarlo(shem.System({}, hidden_pulse, 0.0, 1.0), shem.Task(lambda y, p, u: y))
    with pytest.warns(shem.ShemWarning, match="brief feature"):
        assert experiment.test().loss == pytest.approx(1, rel=2e-3)


def test_the_check_of_fixed_steps_finds_a_pulse_in_a_table():
    from shem.montecarlo.missed_features import missed_feature_warning

    def looped(t, x, p, u):
        return jax.lax.map(lambda t: hidden_pulse(t, x, p, u), t[None])[0]

    system, task, solver = shem.System({}, looped, 0.0, 1.0), shem.Task(lambda y, p, u: y), shem.Solver("rk4", 64)
    assert "passes over a brief feature" in missed_feature_warning(shem.MonteCarlo(system, task, solver), {})
    advised = shem.System({}, looped, 0.0, 1.0, breakpoints=lambda p, u: [0.4301, 0.4302, 0.4303])
    assert shem.MonteCarlo(advised, task, solver).test().loss == pytest.approx(1)
