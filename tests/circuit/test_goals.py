"""The syntax of measures, specs, corners, trims and the flaws of memory devices, against closed forms."""

import numpy as np
import pytest

import shem

EULER = shem.Solver("euler", 1)
RC = """
readout: [1, 10]
parameters:
  R: {value: 1, mismatch: 0.1}
  C: 1
  tau: R * C
  vin: 1
  scales: vin * range(1, 3)
signals:
  drive: scales[1]
  power: (drive - v)**2 / R
states:
  v: {drift: (drive - v) / tau}
measures:
  slew: 1 / rise
  rise: crossing(v, 0.9 * drive) - crossing(v, 0.1 * drive, 1)
  last: v * t
  power: integral(power)
  ratio: gain(v, vin, 1 / (2 * pi * tau))
specs:
  rise: {max: 2.4}
  tau: {min: 0.45}
corners:
  nominal: {}
  small: {C: 0.5}
loss: at(v, 1) + ratio
"""


@pytest.mark.long
def test_measures_specs_and_corners(circuit):
    experiment = circuit(RC)
    score, resistance = experiment.test(samples=64), experiment.simulate(samples=64).p["R"]
    tau = np.outer([1, 0.5], resistance)
    expected = {
        "rise": tau * np.log(9),
        "slew": 1 / (tau * np.log(9)),
        "last": -20 * np.expm1(-10 / tau),
        "power": 2 * tau / resistance,
        "ratio": 2**0.5 + 0 * tau,
        "tau": tau,
    }
    assert set(experiment.task.reported) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(score.chips.measures[name], values, rtol=2e-4, err_msg=name)
    np.testing.assert_allclose(score.samples, (-2 * np.expm1(-1 / tau)).mean(0) + 2**0.5, rtol=1e-4)
    assert experiment.task.specs == {"rise": shem.Spec(max=2.4), "tau": shem.Spec(min=0.45)}


def test_a_corner_reaches_what_is_computed_from_its_constant(circuit):
    text = """
    readout: 1
    parameters: {a: 1, b: a * range(3)}
    states: {v: {drift: sum(b)}}
    measures: {twice: 2 * v}
    corners: {low: {}, high: {a: 2}}
    loss: twice + a
    """
    score = circuit(text, EULER).test(samples=1)
    np.testing.assert_allclose([*score.chips.measures["twice"][:, 0], score.loss], [6, 12, 10.5])


def test_a_state_or_signal_that_has_a_spec_keeps_its_meaning(circuit):
    text = """
    readout: [1, 3]
    signals: {s: 10 * v}
    states: {v: {drift: 1}}
    measures: {sum: v + s}
    specs: {v: {max: 4}, s: {max: 25}}
    loss: v + s
    """
    score = circuit(text, shem.Solver("euler", 3)).test(samples=1)
    assert (score.loss, *(score.measure(name).value for name in ("v", "s", "sum"))) == pytest.approx((22, 3, 30, 33))


def test_a_trim_stuck_devices_and_aging(circuit):
    experiment = circuit(
        """
        readout: 1
        parameters:
          offset: {value: 0, mismatch: {std: 1, kind: absolute}}
          code: {levels: {from: -3, to: 3, count: 7}, trim: abs(v)}
          G: {shape: [200], value: 2, aging: {exponent: 0.1, std: 0.02, since: 10}, stuck: {share: 0.2, at: [0, 5]}}
        states: {v: {drift: offset - code}}
        measures: {left: v}
        specs: {left: {min: -0.25, max: 0.25}}
        """,
        EULER,
        flaws=shem.Flaws(age=1000),
    )
    p = experiment.simulate(samples=256).p
    left = experiment.test(samples=256).chips.measures["left"][0]
    np.testing.assert_allclose(left, p["offset"] - np.round(p["offset"]).clip(-3, 3), atol=1e-12)
    assert ((p["G"] == 0).mean(), (p["G"] == 5).mean()) == pytest.approx((0.1, 0.1), abs=0.005)
    exponents = -np.log(p["G"][(p["G"] != 0) & (p["G"] != 5)] / 2) / np.log(100)
    assert (exponents.mean(), exponents.std()) == pytest.approx((0.1, 0.02), rel=0.015)


def test_noises(circuit):
    y = (
        circuit(
            """
        readout: [0.5, 1]
        parameters: {size: [1, 2]}
        noises:
          slow: {shape: [2], rms: size, tau: 0.5}
          pink: {flicker: 0.1, band: [1m, 10]}
        states: {v: {drift: sum(slow) + pink}}
        loss: v
        """,
            shem.Solver("heun", 32),
        )
        .simulate(samples=8192)
        .y
    )
    np.testing.assert_allclose(y["slow"].std(0), [[1, 2], [1, 2]], rtol=0.04)
    np.testing.assert_allclose(y["slow"].prod(1).mean(0) / [1, 4], np.exp(-1), atol=0.04)
    np.testing.assert_allclose(y["pink"].var(0), 0.1 * np.log(1e4), rtol=0.06)


def test_the_export_is_of_the_first_corner(spice):
    text = RC.replace("  nominal: {}\n", "").replace("[1, 10]", "1")
    assert spice(text)["v"] == pytest.approx(-2 * np.expm1(-2), rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("slew: 1 / rise", "slew: 1 / slew", "measures.slew is defined in a cycle"),
        ("slew: 1 / rise", "slew: scales", r"measures.slew needs one number.*\(2,\)"),
        ("slew: 1 / rise", "slew: highest(v * scales)", r"measures.slew needs one number.*\(2,\)"),
        ("slew: 1 / rise", "slew: highest(v, 1)", "its start and its end, or neither"),
        ("slew: 1 / rise", "slew: at(v, v)", "uses 'v', a state"),
        ("slew: 1 / rise", "slew: at(v, 11)", "The time 11.*outside the run"),
        ("slew: 1 / rise", "slew: rms(v, 3, 2)", "window"),
        ("slew: 1 / rise", "slew: settling(v, 1, -C)", "band"),
        ("slew: 1 / rise", "slew: 1 / power", "'power' in slew could mean either"),
        ("slew: 1 / rise", "loss: 1", "cannot be the name of a measure"),
        ("0.1 * drive, 1)", "0.1 * drive, 0)", "counted from 1"),
        ("gain(v, vin,", "gain(v, drive,", "name of a parameter or input"),
        ("drive: scales[1]", "drive: highest(v)", "only under measures"),
        ("drive: scales[1]", "drive: rise", "uses 'rise', a measure"),
        ("rise: {max: 2.4}", "rize: {max: 2.4}", "Did you mean 'rise'"),
        ("{max: 2.4}", "{min: 3, max: 2.4}", "above its max"),
        ("{max: 2.4}", "{max: C}", "must be a constant, but the corner small changes 'C'"),
        ("{C: 0.5}", "{c: 0.5}", "corners.small.c must name a parameter.*Did you mean 'C'"),
        ("{C: 0.5}", "{C: 0.5 * C}", "uses 'C' itself"),
        ("{C: 0.5}", "{C: [1, 2]}", "is one number"),
        ("C: 1\n", "C: {init: 1, bounds: [0, 2]}\n", "'C' is trained"),
        ("C: 1\n", "C: {value: 1, stuck: {share: 2, at: 0}}\n", "share must be from 0 to 1"),
        ("C: 1\n", "C: {value: 1, aging: {std: 1}}\n", "needs the key 'exponent'"),
        ("C: 1\n", "C: 1\n  k: {trim: v}\n", "needs the key 'levels'"),
        ("states:", "noises: {n: {rms: 1, tau: 0}}\nstates:", "tau > 0"),
        ("states:", "noises: {n: {flicker: 1, band: [1e-300, 1]}}\nstates:", "20 decades"),
        ("states:", "defaults: {solver: {name: hoin}}\nstates:", "defaults.solver.name must be one of"),
        ("C: 1\n", "C: 1\n  k: {shape: [999, 999], levels: range(99), method: gumbel}\n", "method: round"),
        ("states:", "noises: {n: {flicker: 1, band: [2, 1]}}\nstates:", "band that rises"),
    ],
)
def test_mistakes(read, old, new, message):
    assert old in RC
    with pytest.raises(shem.ShemError, match=f"net.yaml.*{message}"):
        read(RC.replace(old, new, 1))
