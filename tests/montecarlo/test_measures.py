"""Each measure and its gradient, against closed forms."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import shem
from shem import Measure
from shem.train.trainer import Trainer

SPAN, ZETA, OMEGA = 4e-6, 0.2, 2 * math.pi * 1e6


def out(t, x, p, u):
    return x[0]


def biquad(readout=SPAN):
    """A step response that rings."""
    parameters = {
        "zeta": shem.AnalogTrainable(ZETA, (0.05, 1)),
        "omega": shem.AnalogTrainable(OMEGA, (1e6, 1e8), "log"),
        "vin": (vin := np.array(0.5)),
        "drive": shem.derived(lambda v: 2 * v, vin),
    }

    def drift(t, x, p, u):
        return p["omega"] * jnp.stack([x[1], p["drive"] - x[0] - 2 * p["zeta"] * x[1]])

    return shem.System(parameters, drift, jnp.zeros(2), readout)


MEASURES = {
    "at": Measure.at(out, 0.37e-6),
    "end": lambda y, p, u: y[0],
    "highest": Measure.highest(out),
    "lowest": Measure.lowest(out, 0.6e-6, 2e-6),
    "edge": Measure.highest(out, 0, lambda p, u: 1 / p["omega"] + 0.1e-6),
    "integral": Measure.integral(lambda t, x, p, u: abs(x[0] - 1)),
    "average": Measure.average(out, 0.2e-6, lambda p, u: 9 / p["omega"]),
    "rms": Measure.rms(lambda t, x, p, u: x[0] - 1),
    "duty": Measure.average(lambda t, x, p, u: x[0] > 1, 0, 1e-6),
    "crossing": Measure.crossing(out, 1.02, 2),
    "settling": Measure.settling(out, 1, 0.05),
    "half": Measure.crossing(out, lambda p, u: p["highest"] / 2),
    "gain": Measure.gain(out, "vin", 0.8e6),
    "phase": Measure.phase(out, "vin", 1.3e6),
    "bandwidth": Measure.bandwidth(out, "vin"),
}


def closed_forms(zeta, omega):
    ring = omega * math.sqrt(1 - zeta**2)

    def x(t):
        return 1 - np.exp(-zeta * omega * t) * (np.cos(ring * t) + zeta * omega / ring * np.sin(ring * t))

    def roots(function):
        t = np.linspace(0, SPAN, 2001)
        return [brentq(function, t[i], t[i + 1], xtol=1e-22) for i in np.flatnonzero(np.diff(function(t) > 0))]

    def integral(function, start, end):
        return quad(function, start, end, points=[t for t in ones if start < t < end], epsabs=0, epsrel=1e-12)[0]

    def response(f):
        s = 2j * math.pi * f / omega
        return 2 / (s**2 + 2 * zeta * s + 1)

    ones, peak = roots(lambda t: x(t) - 1), x(math.pi / ring)
    return {
        "at": x(0.37e-6),
        "end": x(SPAN),
        "highest": peak,
        "lowest": x(2 * math.pi / ring),
        "edge": x(1 / omega + 0.1e-6),
        "integral": integral(lambda t: abs(x(t) - 1), 0, SPAN),
        "average": integral(x, 0.2e-6, 9 / omega) / (9 / omega - 0.2e-6),
        "rms": math.sqrt(integral(lambda t: (x(t) - 1) ** 2, 0, SPAN) / SPAN),
        "duty": (ones[1] - ones[0]) / 1e-6,
        "crossing": roots(lambda t: x(t) - 1.02)[2],
        "settling": roots(lambda t: abs(x(t) - 1) - 0.05)[-1],
        "half": roots(lambda t: x(t) - peak / 2)[0],
        "gain": abs(response(0.8e6)),
        "phase": np.degrees(np.angle(response(1.3e6))),
        "bandwidth": brentq(lambda f: abs(response(f)) - math.sqrt(2), 1e5, 1e7, xtol=1e-9),
    }


def values_and_slopes(system, measures, solver, gradient):
    """Slopes are in each trainable's own unit."""
    task = shem.Task(measures=measures, specs=dict.fromkeys(measures, shem.Spec(max=1)))
    trainer = Trainer(shem.MonteCarlo(system, task, solver, gradient), shem.Training(batch_size=1), shem.Optimizer())
    sheet, pull_back = trainer.objective.autodiff.linearised(trainer.space.raw, 0, np.arange(1))
    reach = {name: abs(float(each.reach(each.init))) for name, each in trainer.space.trainables.items()}
    slopes = {name: pull_back({name: np.ones((1, 1))}) for name in measures}
    return (
        {name: values.item() for name, values in sheet.measures.items()},
        {name: {key: each[key].item() / reach[key] for key in reach} for name, each in slopes.items()},
    )


@pytest.mark.parametrize(
    ("solver", "gradient", "names"),
    [
        (shem.Solver("tsit5"), "forward", list(MEASURES)),
        pytest.param(shem.Solver("stiff"), "forward", ["at", "highest", "rms"], marks=pytest.mark.long),
        pytest.param(
            shem.Solver("rk4", 400), "backprop", ["at", "edge", "average", "crossing", "gain"], marks=pytest.mark.long
        ),
    ],
)
def test_measures_and_their_gradients_match_closed_forms(solver, gradient, names):
    values, slopes = values_and_slopes(biquad(), {name: MEASURES[name] for name in names}, solver, gradient)
    design = {"zeta": ZETA, "omega": OMEGA}
    right = closed_forms(**design)
    assert values == pytest.approx({name: right[name] for name in names}, rel=1e-4)
    for key, value in design.items():
        above, below = (closed_forms(**design | {key: value * factor}) for factor in (1 + 1e-5, 1 - 1e-5))
        for name in names:
            slope = (above[name] - below[name]) / 2e-5
            assert slopes[name][key] * value == pytest.approx(slope, rel=2e-3, abs=2e-4 * abs(right[name])), (name, key)


@pytest.mark.long
def test_measures_see_both_sides_of_a_reset():
    """A sawtooth reaches its threshold only in the instant before it is reset."""
    reset = shem.Event(lambda t, x, p, u: 0.0, when=lambda t, x, p, u: x > 1)
    system = shem.System(
        {"I": shem.AnalogTrainable(1.5, (1.1, 5))}, lambda t, x, p, u: p["I"] - x, 0.0, 20.0, events=reset
    )

    def v(t, x, p, u):
        return x

    measures = {"frequency": Measure.frequency(v), "third": Measure.crossing(v, 1, 3), "top": Measure.highest(v)}
    values, slopes = values_and_slopes(system, measures, shem.Solver("tsit5"), "forward")
    period, change = math.log(3), 1 / 1.5 - 1 / 0.5
    assert values == pytest.approx({"frequency": 1 / period, "third": 3 * period, "top": 1}, rel=1e-4)
    found = [slopes[name]["I"] for name in measures]
    assert found == pytest.approx([-change / period**2, 3 * change, 0], rel=1e-3, abs=1e-6)


def test_a_measure_that_does_not_occur_is_missing_and_fails_its_spec_and_a_loss_that_uses_it():
    def v(t, x, p, u):
        return x

    measures = {
        "delay": Measure.crossing(v, 1),
        "twice": lambda y, p, u: 2 * p["delay"],
        "settled": Measure.settling(v, 1, 0.1),
        "late": Measure.at(v, 31.0),
        "flat": Measure.frequency(v),
        "burst": Measure.integral(lambda t, x, p, u: jnp.exp(-(((t - 17.3) / 1e-3) ** 2))),
    }
    system = shem.System({"top": shem.mismatch(1.0, 0.2)}, lambda t, x, p, u: p["top"] - x, 0.0, 30.0)
    task = shem.Task(lambda y, p, u: p["twice"], measures=measures, specs={"delay": shem.Spec(min=0)})
    experiment = shem.MonteCarlo(system, task)
    score, top = experiment.test(samples=64), experiment.simulate(samples=64).p["top"]
    found = {name: values[0] for name, values in score.sheet.measures.items()}
    delay = np.where(top > 1, -np.log(abs(1 - 1 / top)), np.nan)
    np.testing.assert_allclose(found["delay"], delay, rtol=2e-3)
    np.testing.assert_allclose(score.samples, 2 * delay, rtol=2e-3)
    np.testing.assert_allclose(found["burst"], 1e-3 * math.sqrt(math.pi), rtol=1e-4)
    np.testing.assert_equal(np.isnan(found["settled"]), abs(top - 1) > 0.1)
    assert np.isnan([found["late"], found["flat"]]).all()
    assert (score.passing().share, score.failed) == ((top > 1).mean(), (top <= 1).sum())


@pytest.mark.long
def test_the_bandwidth_finds_a_narrow_notch_about_a_nonlinear_operating_point():
    """A diode's current, through a notch with a Q of 1000. Its first corner is the notch's lower edge."""

    def drift(t, x, p, u):
        return {"a": x["b"], "b": x["d"] - x["a"] - x["b"] / 1000, "d": u["i"] - 1e-3 * jnp.exp(x["d"])}

    def notched(t, x, p, u):
        return x["d"] - x["b"] / 1000

    system = shem.System({}, drift, {"a": 0.0, "b": 0.0, "d": 1.0}, 1.0, balance=["d"])
    measures = {"dc": Measure.gain(notched, "i", 0), "corner": Measure.bandwidth(notched, "i")}
    task = shem.Task(lambda y, p, u: 0.0, lambda draw: {"i": 0.25}, measures=measures)
    score = shem.MonteCarlo(system, task).test(samples=1)
    edge = (math.sqrt(1 + 1 / 2000**2) - 1 / 2000) / (2 * math.pi)
    assert [score.measure(name).value for name in measures] == pytest.approx([4, edge], rel=1e-6)


def test_what_cannot_be_measured_is_refused_by_name():
    def refused(measure, message):
        with pytest.raises(shem.ShemError, match=message):
            shem.MonteCarlo(biquad(), shem.Task(lambda y, p, u: 0.0, measures={"m": measure})).test(samples=1)

    refused(Measure.gain(out, "vim", 0), "Did you mean 'vin'")
    refused(Measure.highest(lambda t, x, p, u: x), r"'m' must be one number.*\(2,\)")
    with pytest.raises(shem.ShemError, match="trials or train_readout"):
        shem.Task(lambda y, p, u: 0.0, measures={"m": MEASURES["at"]}, train_readout=1e-6)
    with pytest.raises(shem.ShemError, match="Did you mean 'at'"):
        shem.Task(measures=MEASURES, specs={"att": shem.Spec(max=1)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("avarage", out), "no kind of measure. Did you mean 'average'"),
        ((None, out), "no kind of measure"),
        (("at", out), r"must be the tuple \(time\)"),
        (("gain", out, (1e3,)), "must name a parameter or input"),
        (("rms", out, (), "u"), "takes no stimulus"),
    ],
)
def test_a_measure_is_never_taken_for_another_kind(arguments, message):
    with pytest.raises(shem.ShemError, match=message):
        Measure(*arguments)
