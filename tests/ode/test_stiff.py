"""Stiff circuits, against closed forms and SciPy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import shem


def test_a_diode_from_a_cold_start_trains(circuit, trained):
    assert trained(circuit("plain_diode"), 100).design["R"] == pytest.approx(3.2e3, rel=0.04)


def test_a_rectifier_far_from_its_starting_design(circuit):
    assert circuit("rectifier_stiff").test({"Ron": 0.01}).loss == pytest.approx(0.92786, abs=3e-5)


@pytest.mark.long
def test_a_node_ten_million_times_faster_than_the_run_has_kt_over_c(circuit):
    assert circuit("ktc_fast_node").simulate(samples=4096).y["v"].var() == pytest.approx(4.14e-7, rel=0.07)


def test_fast_noise_that_is_rectified_is_warned_of(circuit):
    experiment = circuit("readout: 1\nloss: power\nstates: {v: {drift: -1meg * v, noise: 1k}, power: {drift: v**2}}")
    with pytest.warns(shem.ShemWarning, match="rectified"):
        experiment.test(samples=1)


def test_only_what_reads_fast_noise_between_stops_is_warned_of(circuit):
    """A fast noisy node feeds a slow one, and is sampled by a switch. Another fast node has no noise."""
    text = """
        readout: [0.7, 1]
        loss: slow
        signals: {clock: "pulse(0, 1, 0.1, 0, 0, 0.4)"}
        states:
          fast: {drift: 1meg * (1 - fast), noise: 10, initial: 1}
          slow: {drift: 10 * (fast - slow)}
          held: {drift: 1meg * clock * (1 - held), noise: 10 * clock}
          clean: {drift: 1meg * (t - clean)}
        measures:
          between: at(fast, 0.333)
          top: highest(fast, 0.3331, 0.3332)
          power: rms(fast - 1)
          tracking: at(held, 0.333)
          at_readout: at(fast, 0.7)
          at_edge: at(fast, 0.5)
          holding: at(held, 0.777)
          mean: average(fast)
          on_bias: rms(fast + 10)
          filtered: highest(slow)
          delay: crossing(clean, 0.5)
    """
    (doubt,) = circuit(text).engine.plan.doubts
    assert set(re.findall(r"'(\w+)'", doubt)) == {"between", "top", "power", "tracking"}
    assert "rectified" not in doubt


def test_fast_noise_that_a_comparator_samples_is_warned_of(circuit):
    text = """
        readout: 1
        loss: v
        states: {ramp: {drift: 1}, v: {drift: -1meg * (ramp < 0.33) * v, noise: ramp < 0.33}}
    """
    assert "a comparison or an event holds" in circuit(text).engine.plan.doubts[0]


def test_fast_noise_that_decides_a_strength_is_warned_of_only_if_it_moves_that_much(circuit):
    """The fast node's deviation is 0.007."""
    text = """
        readout: 1
        loss: slow
        parameters: {gain: {init: 1, bounds: [0, 100]}}
        states: {fast: {drift: -1meg * fast, noise: 10}, slow: {drift: -slow, noise: exp(gain * fast)}}
    """
    engine = circuit(text).engine
    assert not engine.plan.doubts
    with pytest.warns(shem.ShemWarning, match="whose strength it decides"):
        engine.plan_for({"gain": np.array(30.0)})


def test_an_oscillator_starts_from_a_tiny_seed(circuit):
    # The loss swings by 2% around the limit cycle, and 1600 periods blur the phase.
    assert circuit("oscillator_start").test().loss == pytest.approx(5.37, rel=0.01)


def test_an_oscillator_starts_once_its_bias_has_settled(circuit):
    text = """
        readout: 1
        states:
          bias: {drift: 100meg * (1 - bias)}
          x: {initial: 1 + 1n, drift: 1k * y}
          y: {drift: 200 * (bias - (x - 1)**2) * y - 1k * (x - 1)}
        loss: (x - 1)**2 + y**2
    """
    assert circuit(text).test().loss == pytest.approx(4, rel=0.25)


def test_an_automatic_solver_serves_a_chip_that_is_far_stiffer_than_the_pilots():
    system = shem.System({}, lambda t, x, p, u: u * (jnp.sin(t) - x), 1.0, 1.0)
    task = shem.Task(lambda y, p, u: y, lambda draw: jnp.where(draw.index == 50, 1e9, 1.0))
    experiment = shem.MonteCarlo(system, task)
    assert experiment.resolved_solver.name == "tsit5"
    slow = 1.5 / np.e + (np.sin(1) - np.cos(1)) / 2
    np.testing.assert_allclose(experiment.test(samples=64).samples[49:51], [slow, np.sin(1)], rtol=1e-5)


def test_a_state_that_blows_up_fails_and_is_not_carried_through_its_pole():
    system = shem.System({}, lambda t, x, p, u: x**2, 1.0, 2.0)
    assert shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("stiff")).test(samples=1).failed == 1


@pytest.mark.long
def test_200_states_that_may_all_be_coupled_and_their_gradient(slopes):
    from scipy.linalg import expm

    rates = np.geomspace(1e3, 1e7, 200)
    coupling = rates[:, None] * (np.eye(200, k=1) + np.eye(200, k=-1) - 2 * np.eye(200))

    def drift(t, x, p, u):
        return (p["g"] * coupling) @ x + p["g"] * rates[0] * np.eye(200)[0]

    system = shem.System({"g": shem.AnalogTrainable(1, (0.5, 2))}, drift, np.zeros(200), 0.1)
    experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y[30]), shem.Solver("stiff"), chunk=1)
    final = 1 - np.arange(1, 201) / 201
    left = expm(0.1 * coupling) @ final
    value, found = slopes(experiment)
    assert (value, found["g"]) == pytest.approx(((final - left)[30], -0.1 * (coupling @ left)[30]), rel=1e-4)


def family(xp, source, t, x, p):
    """A source behind a fast node, a diode into a hold node, and a slow filter. The units of t and x are p's."""
    diode = 1e-9 * xp.expm1(xp.minimum((x[0] - x[1]) / (0.05 * p["volt"]), 60)) * p["volt"]
    drive = source + 0.2 * p["volt"] * xp.sin(p["omega"] * t / p["second"])
    rates = [p["fast"] * (drive - x[0] - diode), p["charging"] * diode - p["leak"] * x[1], 3 * (x[1] * 1e-12 - x[2])]
    return xp.array(rates) / p["second"]


@pytest.fixture(scope="module")
def families():
    """One program for each time scale. The rest of a circuit is in the design, so that it compiles nothing."""
    from shem.train.trainer import Trainer

    ranges = {"fast": (1, 1e9), "charging": (1, 1e4), "leak": (0.1, 10), "omega": (1, 100), "volt": (1e-6, 1e3)}
    ranges |= {"delay": (0.01, 0.5), "width": (1e-4, 0.3), "edge": (1e-7, 1e-2)}

    def build(second):
        def drift(t, x, p, u):
            times = (second * p[name] for name in ("delay", "edge", "edge", "width"))
            return family(jnp, shem.pulse(t, 0, 1.5 * p["volt"], *times), t, x, p | {"second": second})

        parameters = {name: shem.AnalogTrainable(low, (low, high), "log") for name, (low, high) in ranges.items()}
        system = shem.System(parameters, drift, np.zeros(3), second)
        experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: (y[1] + 1e12 * y[2]) / p["volt"]), chunk=1)
        return Trainer(experiment, shem.Training(batch_size=1), shem.Optimizer())

    return {second: build(second) for second in (1e-9, 100.0)}


def by_scipy(p, second):
    corners = second * np.cumsum([0, p["delay"], p["edge"], p["width"], p["edge"]])
    x, sizes = np.zeros(3), p["volt"] * np.array([1, 1, 1e-12])

    def slope(t, x):
        return family(
            np, np.interp(t, corners, [0, 0, 1.5 * p["volt"], 1.5 * p["volt"], 0]), t, x, p | {"second": second}
        )

    for span in zip(corners, [*corners[1:], second], strict=True):
        x = solve_ivp(slope, span, x, "LSODA", rtol=1e-10, atol=1e-13 * sizes, max_step=second / 50).y[:, -1]
    return (x[1] + 1e12 * x[2]) / p["volt"]


@settings(max_examples=12)
@given(st.sampled_from([1e-9, 100.0]), st.integers(0, 2**32))
def test_values_and_gradients_over_many_decades(families, second, seed):
    trainer, generator = families[second], np.random.default_rng(seed)
    raw, direction = ({name: generator.uniform(-0.95, 0.95, 1) for name in trainer.space.raw} for _ in range(2))

    def exact(length):
        moved = {name: raw[name] + length * direction[name] for name in raw}
        return by_scipy(trainer.space.decode(moved), second)

    value, gradient, _ = trainer.objective(raw, 0)
    assert value == pytest.approx(exact(0), rel=3e-4, abs=1e-12)
    slope = sum(gradient[name] @ direction[name] for name in raw)
    assert slope == pytest.approx((exact(1e-4) - exact(-1e-4)) / 2e-4, rel=3e-3, abs=1e-3 * abs(value) + 1e-9)


@pytest.mark.long
def test_a_state_leaves_zero_at_a_corner_under_a_tight_tolerance(circuit, examples):
    text = (examples / "peak_detector.yaml").read_text()
    usual, tight = (circuit(text, shem.Solver("stiff", rtol=r, atol=r / 100)).test(samples=8) for r in (1e-5, 1e-10))
    np.testing.assert_allclose(tight.samples, usual.samples, rtol=1e-5)


@pytest.mark.parametrize("size", [3, 14])
def test_linear_systems_of_many_chips_and_their_gradients(size):
    from shem.engines.ode.linalg.dense import factor

    generator = np.random.default_rng(0)
    matrices, rights = generator.normal(size=(4, size, size)), generator.normal(size=(4, size))

    def slopes(solve):
        return jax.jit(jax.vmap(jax.grad(lambda a, b: jnp.sin(solve(a, b)).sum(), (0, 1))))(matrices, rights)

    for ours, right in zip(slopes(lambda a, b: factor(a)(b)), slopes(jnp.linalg.solve), strict=True):
        np.testing.assert_allclose(ours, right, rtol=1e-7, atol=1e-9)
