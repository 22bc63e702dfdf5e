"""Specs, corners, trims and training for yield, against closed forms. Most need no dynamics, and so take one step."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import shem
from shem import Spec
from shem.montecarlo.sensitivity import Ranking
from shem.runs.job.shortfall import shortfall
from shem.train import checkpoint
from shem.train.trainer import Trainer


def static(parameters, task, **arguments):
    system = shem.System(parameters, lambda t, x, p, u: 0.0, 0.0, 1.0)
    return shem.MonteCarlo(system, task, shem.Solver("euler", 1), **arguments)


def of(function):
    return lambda y, p, u: function(p)


def log_trainable(init, low, high):
    return shem.AnalogTrainable(init, (low, high), "log")


def test_yields_by_spec_and_by_corner_match_closed_forms_on_the_same_chips():
    heat, supply = np.array(1.0), 1.0
    parameters = {
        "heat": heat,
        "drift": shem.derived(lambda heat: heat - 1, heat),
        "offset": shem.mismatch(0.0, 1.0, "absolute"),
        "supply": shem.mismatch(supply, 0.1),
        "equal": supply,
    }
    measures = {"error": of(lambda p: p["offset"] + p["drift"]), "power": of(lambda p: p["supply"] * p["equal"])}
    specs = {"error": Spec(-2, 2), "power": Spec(max=1.2)}
    corners = {"usual": {}, "hot": {"heat": 2}, "high": {"supply": 1.1}}
    experiment = static(parameters, shem.Task(measures=measures, specs=specs, corners=corners))
    score = experiment.test(samples=40_000)
    centred, hot, high = norm.cdf(2) - norm.cdf(-2), norm.cdf(1) - norm.cdf(-3), norm.cdf(1 / 1.1)
    both = norm.cdf(1) - norm.cdf(-2)
    right = {
        ("error", "usual"): centred,
        ("error", "hot"): hot,
        ("error", None): both,
        ("power", "high"): high,
        (None, "hot"): hot * norm.cdf(2),
        (None, None): both * high,
    }
    assert {key: score.passing(*key).share for key in right} == pytest.approx(right, abs=0.006)
    assert score.loss == pytest.approx(1 - score.passing().share)
    np.testing.assert_allclose(np.diff(score.sheet.measures["error"][:2], axis=0), 1)
    np.testing.assert_allclose(experiment.simulate(corner="hot").p["drift"], 1)
    ranked = Ranking(experiment, {}, 40_000).by_spec()
    assert list(ranked["power"]) == ["supply", "offset"]
    assert ranked["power"]["supply"] == pytest.approx((0.11, 1, 1), abs=0.002)


@pytest.mark.parametrize("gradient", ["forward", "backprop", "perturbation"])
def test_the_loss_is_the_mean_over_the_corners(gradient, trained):
    parameters = {"x": shem.AnalogTrainable(0.0, (-1, 5)), "goal": 1.0}
    task = shem.Task(of(lambda p: (p["x"] - p["goal"]) ** 2), corners={"a": {}, "b": {"goal": 2}, "c": {"goal": 6}})
    experiment = static(parameters, task, gradient=gradient)
    assert experiment.test(samples=2).loss == pytest.approx(41 / 3)
    assert trained(experiment, batch_size=8).design["x"] == pytest.approx(3, abs=0.01)


def pelgrom(start, **arguments):
    """Two pairs in cascade, the second of which matters a quarter as much."""
    first, second = log_trainable(start, 1e-14, 1e-9), log_trainable(start, 1e-14, 1e-9)
    parameters = {"first": first, "second": second}
    parameters |= {f"{key} offset": shem.mismatch(0.0, 1e-9, "absolute", area=each) for key, each in parameters.items()}
    measures = {"offset": of(lambda p: abs(p["first offset"] + p["second offset"] / 4))}
    task = shem.Task(of(lambda p: p["first"] + p["second"]), measures=measures, specs={"offset": Spec(max=1e-3)})
    return static(parameters, task, **arguments)


@pytest.mark.parametrize(
    ("start", "target", "gradient"),
    [
        (2e-14, 0.99, "forward"),
        (5e-10, 0.9, "backprop"),
        pytest.param(1e-13, 0.99, "perturbation", marks=pytest.mark.long),
    ],
)
def test_the_least_area_for_a_target_yield(start, target, gradient, trained):
    design = trained(pelgrom(start, gradient=gradient), target_yield=target).design
    deviation = 1e-9 * math.sqrt(1 / design["first"] + 1 / design["second"] / 16)
    assert sum(design.values()) == pytest.approx((1.25e-6 * norm.ppf((1 + target) / 2)) ** 2, rel=0.1)
    assert 2 * norm.sf(1e-3 / deviation) < 1.1 * (1 - target)


def test_training_for_yield_resumes_to_the_same_design():
    def trainer():
        return Trainer(experiment, shem.Training(24), shem.Optimizer("adam", 0.05, "cosine"))

    experiment = pelgrom(1e-11, gradient="forward")
    whole, resumed = trainer(), trainer()
    while not whole.finished:
        whole.advance()
        if whole.state.step == 12:
            resumed.state = checkpoint.from_tree(checkpoint.to_tree(whole.state))
    while not resumed.finished:
        resumed.advance()
    np.testing.assert_equal(resumed.chosen().design, whole.chosen().design)


def sizing(most_power, **arguments):
    """Specs in units twenty decades apart, all far from met at the start."""
    current, capacitance = log_trainable(1e-3, 1e-9, 1e-2), log_trainable(1e-15, 1e-15, 1e-10)
    parameters = {"I": shem.mismatch(current, 0.05), "C": capacitance}
    measures = {
        "speed": of(lambda p: p["I"] / p["C"]),
        "noise": of(lambda p: 4e-21 / p["C"]),
        "power": of(lambda p: p["I"]),
    }
    specs = {"speed": Spec(1e7, 2e7), "noise": Spec(max=4e-9), "power": Spec(max=most_power)}
    return static(parameters, shem.Task(measures=measures, specs=specs), **arguments)


@pytest.mark.parametrize("gradient", ["forward", "perturbation"])
@pytest.mark.long
def test_yield_gets_going_from_none_whatever_the_units(gradient, trained):
    experiment = sizing(1.5e-5, gradient=gradient)
    assert experiment.test().passing().share == 0
    assert experiment.test(trained(experiment).design, 4096).passing().share > 0.998


def test_specs_in_conflict_are_named(trained):
    experiment = sizing(5e-6, gradient="forward")
    design = trained(experiment).design
    message = shortfall(experiment.test(design), 0.99, experiment.system.parameters.trainables, design)
    assert all(word in message for word in ("in conflict", "'speed'", "'noise'", "'power'"))


def trimmed_offset(noise):
    step, code = log_trainable(0.1, 0.02, 3), shem.trim(np.arange(-3, 4), by="seen")
    parameters = {"step": step, "code": code, "offset": shem.mismatch(0.0, 1.0, "absolute")}
    measures = {
        "residual": of(lambda p: p["offset"] - p["code"] * p["step"]),
        "seen": lambda y, p, u: abs(p["residual"] + u),
        "error": lambda y, p, u: u,
    }
    return static(
        parameters, shem.Task(of(lambda p: p["residual"] ** 2), lambda d: noise * d.normal(), measures=measures)
    )


def residual_power(step, noise):
    """The measurement is normal, and given it, so is the offset."""
    seen = np.linspace(-9, 9, 180_001)
    variance, density = 1 + noise**2, norm.pdf(seen, scale=math.sqrt(1 + noise**2))
    left = seen / variance - step * np.clip(np.round(seen / step), -3, 3)
    return np.average(left**2, weights=density) + noise**2 / variance


@pytest.mark.parametrize("noise", [pytest.param(0.0, marks=pytest.mark.long), 0.15])
def test_a_trim_is_set_with_noise_of_its_own_and_its_step_trains_through_it(noise, trained):
    experiment = trimmed_offset(noise)
    score = experiment.test({"step": 0.5}, 20_000)
    assert score.loss == pytest.approx(residual_power(0.5, noise), abs=4 * score.stderr)
    assert abs((score.sheet.measures["residual"] * score.sheet.measures["error"]).mean()) < 0.002
    best = minimize_scalar(residual_power, bounds=(0.1, 2), args=(noise,)).x
    assert trained(experiment).design["step"] == pytest.approx(best, rel=0.05)


def test_a_chip_keeps_the_trim_of_the_first_corner():
    parameters = {"code": shem.trim([-1, 0, 1, 2], by="residual"), "offset": 1.0}
    measures = {"residual": of(lambda p: abs(p["offset"] - p["code"]))}
    task = shem.Task(of(lambda p: p["residual"]), measures=measures, corners={"a": {}, "b": {"offset": -1}})
    sheet = static(parameters, task).test(samples=3).sheet
    np.testing.assert_equal((sheet.codes["code"], sheet.losses[:, 0]), ([1, 1, 1], [0, 2]))


@pytest.mark.long
def test_yield_gets_going_where_the_signal_never_settles_or_crosses(trained):
    def v(t, x, p, u):
        return x

    parameters = {"tau": shem.mismatch(log_trainable(30.0, 0.01, 100), 0.05)}
    system = shem.System(parameters, lambda t, x, p, u: (1 - x) / p["tau"], 0.0, 1.0)
    measures = {"settle": shem.Measure.settling(v, 1, 0.01), "delay": shem.Measure.crossing(v, 0.5)}
    task = shem.Task(measures=measures, specs={"settle": Spec(max=0.6), "delay": Spec(min=0.06)})
    experiment = shem.MonteCarlo(system, task, shem.Solver("tsit5"))
    design = trained(experiment, 100, batch_size=64, validation_samples=256).design
    assert 0.06 / math.log(2) * 1.12 < design["tau"] < 0.6 / math.log(100) / 1.12


def test_what_cannot_work_is_refused():
    x, plain = shem.AnalogTrainable(0.0, (-1, 1)), 300.0
    parameters = {"x": x, "T": plain, "Vt": shem.derived(jnp.sqrt, plain), "code": shem.DiscreteTrainable([0, 1])}
    for name, message in (("x", "trained or trimmed"), ("T", "np.array"), ("vt", "Did you mean 'Vt'")):
        with pytest.raises(shem.ShemError, match=message):
            static(parameters, shem.Task(of(lambda p: p["x"]), corners={"hot": {name: 1}}))
    cornered = static(parameters, shem.Task(of(lambda p: p["x"]), corners={"hot": {"Vt": 1}}))
    with pytest.raises(shem.ShemError, match="needs specs"):
        shem.fit(cornered, shem.Training(objective="yield"))
    with pytest.raises(shem.ShemError, match="does not work with corners"):
        shem.fit(cornered, shem.Training(search=shem.Search(1)))


def test_a_chip_is_trimmed_when_it_is_new():
    parameters = {"code": shem.trim([1, 2, 3, 4], by="residual"), "offset": shem.aging(4.0, exponent=1)}
    measures = {"residual": of(lambda p: abs(p["offset"] - p["code"]))}
    task = shem.Task(of(lambda p: p["residual"]), measures=measures)
    assert static(parameters, task, flaws=shem.Flaws(age=4)).test(samples=1).loss == pytest.approx(3)
