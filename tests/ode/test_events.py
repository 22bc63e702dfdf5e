"""Events, switches, balances and operating points, against closed forms and SciPy."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import shem

NEURON = """
readout: 5
parameters:
  I: {init: 1.7, bounds: [1.05, 5]}
  reset: {init: 0.1, bounds: [-1, 0.5]}
  period: {init: 0.9, bounds: [0.5, 2]}
states:
  v: {drift: I - v}
  last: {}
  sampled: {}
events:
  spike: {when: v > 1, set: {v: reset, last: t}}
  clock: {every: period, from: 0.2, set: {sampled: sampled + sin(t)}}
loss: last + 2 * v + 3 * sampled
"""


def neuron(current, reset, period):
    first, interval = np.log(current / (current - 1)), np.log((current - reset) / (current - 1))
    last = first + 4 * interval
    v = current + (reset - current) * np.exp(last - 5)
    return last + 2 * v + 3 * np.sin(0.2 + period * np.arange(6)).sum()


@pytest.mark.parametrize(
    ("solver", "gradient"),
    [
        ("tsit5", "forward"),
        pytest.param("tsit5", "adjoint", marks=pytest.mark.long),
        pytest.param("stiff", "forward", marks=pytest.mark.long),
        pytest.param("rk4", "backprop", marks=pytest.mark.long),
    ],
)
def test_event_times_resets_and_their_gradients(circuit, slopes, solver, gradient):
    value, found = slopes(circuit(NEURON, shem.Solver(solver, 100, rtol=1e-7, atol=1e-9), gradient=gradient))
    design = np.array([1.7, 0.1, 0.9])
    assert value == pytest.approx(neuron(*design), rel=1e-6)
    expected = [neuron(*(design + 1e-20j * direction)).imag * 1e20 for direction in np.eye(3)]
    np.testing.assert_allclose([found[name] for name in ("I", "reset", "period")], expected, rtol=1e-4)


@pytest.mark.parametrize(("solver", "precision"), [("auto", "float64"), ("heun", "float32")])
def test_the_order_of_events(circuit, use, solver, precision):
    use(precision)
    y = (
        circuit(
            """
        readout: [0, 0.3, 1]
        states: {a: {initial: 1}, b: {initial: 2}, c: {}, x: {initial: 1, drift: -2 * pi * sin(2 * pi * t)}, rises: {},
                 second: {}, exact: {}, gated: {}}
        events:
          swap: {every: 0.1, set: {a: b, b: a}}
          after: {every: 0.1, set: {c: c + a}}
          rise: {when: x > 0.5, set: {rises: rises + 1}}
          set_off: {when: rises == 1, set: {second: t}}
          on_readout: {when: t >= 0.3, set: {exact: exact + 1}}
          edge: {when: "pulse(0, 1, 0.12, 0, 0, 0.01, 0.2) and x < 0", set: {gated: gated + 1}}
        loss: a
        """,
            shem.Solver(solver, 512),
        )
        .simulate()
        .y
    )
    expected = {"a": [2, 1, 2], "b": [1, 2, 1], "c": [2, 6, 17], "x": [1, math.cos(0.6 * math.pi), 1]}
    expected |= {"rises": [0, 0, 1], "second": [0, 0, 5 / 6], "exact": [0, 1, 1], "gated": [0, 0, 3]}
    for name, values in expected.items():
        np.testing.assert_allclose(y[name][0], values, atol=1e-4, err_msg=name)


def test_a_crossing_that_barely_happens_is_found(circuit):
    text = """
        readout: 60
        states: {x: {drift: y}, y: {initial: 1, drift: -x}, n: {}, gated: {}}
        events:
          graze: {when: x > 0.9995, set: {n: n + 1}}
          edge: {when: "pulse(0, 1, 1, 0, 0, 1m, 2 * pi) and x > 0", set: {gated: gated + 1}}
        loss: n + 100 * gated
    """
    assert circuit(text).test().loss == 1010


@pytest.mark.long
def test_noise_crosses_a_threshold_at_the_rate_of_its_closed_form(circuit):
    """A drifting Wiener process reaches 1 after an inverse Gaussian time, of mean 1/2 and variance σ²/8."""
    text = """
        readout: 1.5
        states: {v: {drift: 2, noise: 0.3}, first: {}}
        events: {hit: {when: v > 1 and first == 0, set: {first: t}}}
        loss: first
    """
    times = circuit(text, shem.Solver(steps=1024)).test(samples=4096).samples
    assert (times.mean(), times.var()) == (pytest.approx(0.5, rel=0.02), pytest.approx(0.09 / 8, rel=0.08))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "states: {y: {initial: 1, drift: v}, v: {drift: -10}}\nevents: {bounce: {when: y < 0, set: {v: -0.5 * v}}}",
            "event 'bounce' piles up",
        ),
        ("states: {y: {initial: 1, drift: -sign(y)}}", "flips back and forth"),
        ("states: {x: {drift: 1}, y: {initial: 1, balance: y**2 + x - 1}}", "balance of 'y'"),
        ("start: steady\nstates: {x: {drift: 1 - x}, y: {drift: x}}", "operating point was found for 'y'"),
    ],
    ids=["zeno", "sliding", "no solution", "no operating point"],
)
def test_what_has_no_answer_is_named(circuit, text, message):
    from shem.montecarlo.failures import remedy

    score = (experiment := circuit(f"readout: 3\nloss: y\n{text}")).test(samples=1)
    assert score.failed == 1
    assert message in remedy(experiment, score.status)


@pytest.mark.parametrize(
    ("text", "solver", "message"),
    [
        ("states: {x: {drift: y}, y: {balance: x - sin(t)}}", "auto", "states.y.balance has a higher index"),
        ("states: {y: {balance: y - 1}}", "rk4", "cannot keep a balance. Choose a solver from auto, stiff"),
        ("states: {y: {balance: y, noise: 1}}", "auto", "states.y.noise cannot stand beside"),
        ("states: {y: {drift: 1}}\nevents: {e: {when: y == 1, set: {y: 0}}}", "auto", "only for an instant"),
        ("states: {y: {}}\nevents: {e: {set: {y: 0}}}", "auto", "events.e needs either"),
        ("states: {y: {}}\nevents: {e: {every: 1f, set: {y: 0}}}", "auto", "the clock repeats"),
        ("states: {y: {}}\nevents: {e: {every: 1, set: {z: 0}}}", "auto", "events.e.set has the unknown key 'z'"),
    ],
)
def test_what_cannot_work_is_refused_before_compiling(circuit, text, solver, message):
    with pytest.raises(shem.ShemError, match=message):
        circuit(f"readout: 3\nloss: y\n{text}", shem.Solver(solver))


def diode_voltage(supply, resistance):
    return brentq(lambda v: (supply - v) / resistance - 1e-14 * math.exp(v / 0.02585), 0, 1, xtol=1e-15)


@pytest.mark.parametrize("gradient", ["forward", pytest.param("backprop", marks=pytest.mark.long)])
def test_an_operating_point_and_a_balance_that_jumps(circuit, slopes, gradient):
    text = """
        readout: 2u
        start: steady
        parameters: {R: {init: 1k, bounds: [100, 10k], scale: log}, edge: {init: 1u, bounds: [0, 2u]}}
        states:
          vd: {balance: "(pulse(3.3, 1, edge, 0, 0, 1) - vd) / R - 10f * exp(vd / 25.85m)"}
          v: {drift: (vd - v) / 1u}
        loss: v + vd
    """

    def exact(resistance, edge):
        before, after = diode_voltage(3.3, resistance), diode_voltage(1, resistance)
        return 2 * after + (before - after) * math.exp(edge * 1e6 - 2)

    value, found = slopes(circuit(text, gradient=gradient))
    assert value == pytest.approx(exact(1e3, 1e-6), rel=1e-6)
    expected = {"R": (exact(1000.1, 1e-6) - exact(999.9, 1e-6)) / 0.2, "edge": (exact(1e3, 1.001e-6) - value) / 1e-9}
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("gradient", ["forward", pytest.param("backprop", marks=pytest.mark.long)])
def test_a_switch_in_a_drift_has_its_term_and_an_untaken_branch_does_no_harm(circuit, slopes, gradient):
    text = """
        readout: 2
        parameters: {g: {init: 1.2, bounds: [0.5, 2]}}
        states:
          x: {initial: 1, drift: -g}
          root: {drift: "where(x > 0, sqrt(x), 5)"}
          stairs: {drift: floor(1 - x)}
        loss: root + stairs
    """
    value, found = slopes(circuit(text, gradient=gradient))
    per_g = 2 / 3 - 5 - 3
    assert (value, found["g"]) == pytest.approx((14 + per_g / 1.2, -per_g / 1.2**2), rel=2e-4)


@pytest.mark.long
def test_events_in_python_act_on_each_element_of_an_array(objective):
    spike = shem.Event(lambda t, x, p, u: {"v": 0, "n": x["n"] + 1}, when=lambda t, x, p, u: x["v"] > 1)
    system = shem.System(
        {"I": shem.AnalogTrainable([2.5, 2.5, 1.25], (0, 4))},
        lambda t, x, p, u: {"v": p["I"], "n": 0},
        {"v": jnp.zeros(3), "n": jnp.zeros(3)},
        1.0,
        events=spike,
    )
    task = shem.Task(lambda y, p, u: y["v"] @ jnp.array([1.0, 2, 3]) + 10 * y["n"].sum())
    function, raw = objective(shem.MonteCarlo(system, task))
    value, gradient, _ = function(raw)
    np.testing.assert_allclose([value, *gradient["I"]], [52.25, 2, 4, 6], rtol=1e-6)
