"""What error control on the states cannot see: brief phases, growing modes and narrow measures. Nothing is refined."""

import math

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import shem
from shem.engines.ode.wiener import bridge_normals


def measured(experiment, samples=1, design=None):
    return {name: each[0] for name, each in experiment.test(design, samples, converge=False).chips.measures.items()}


def test_halving_a_wiener_interval_keeps_its_sum_and_gives_independent_pieces():
    draw = shem.Draw((np.uint32(1), np.uint32(2)), 0)
    whole, bridge = np.random.default_rng(0).standard_normal(20_000), jax.jit(bridge_normals, static_argnums=2)
    eighths, halves = (
        np.array([whole + bridge(draw, 5, len(whole), np.int32(n), k, 4) for n in range(2**k)]) for k in (3, 1)
    )
    np.testing.assert_allclose(eighths.reshape(2, 4, -1).mean(1), halves, atol=1e-12)
    np.testing.assert_allclose(np.cov(eighths / math.sqrt(8)), np.eye(8), atol=0.04)


def test_a_switch_that_is_on_only_briefly_leaves_kt_over_c_however_its_clock_is_written(circuit):
    node = "{{drift: {0} * (1 - {1}) / (R * C), noise: {0} * sqrt(2 * kT / R) / C}}".format
    experiment = circuit(f"""
        readout: 10u
        parameters: {{R: 10k, C: 10f, kT: 4.14e-21}}
        signals:
          pulsed: pulse(0, 1, 1u, 0, 0, 200n)
          compared: (t > 2.1u) * (t < 2.3u)
        states:
          clocked: {{}}
          a: {node("pulsed", "a")}
          b: {node("compared", "b")}
          c: {node("clocked", "c")}
        events:
          open: {{from: 3.3u, set: {{clocked: 1}}}}
          close: {{from: 3.5u, set: {{clocked: 0}}}}
        measures: {{ea: a - 1, eb: b - 1, ec: c - 1}}
        loss: a
    """)
    spreads = [each.std() for each in measured(experiment, 1024).values()]
    assert spreads == pytest.approx([math.sqrt(4.14e-21 / 10e-15)] * 3, rel=0.07)


def test_a_latch_resolves_every_input_down_to_a_nanovolt(circuit):
    experiment = circuit("""
        readout: 100n
        inputs:
          decades: {uniform: [2, 9]}
        signals:
          vin: 10**(-decades)
          clk: pulse(0, 1, 47n, 0, 0, 1)
        states:
          p: {drift: (1 - clk) * (0.5 + vin / 2 - p) / 10p + clk * (0.5 - 0.5 * tanh(10 * (n - 0.5)) - p) / 50p}
          n: {drift: (1 - clk) * (0.5 - vin / 2 - n) / 10p + clk * (0.5 - 0.5 * tanh(10 * (p - 0.5)) - n) / 50p}
        measures:
          input: 10**(-decades)
          delay: crossing(p - n, 0.5, 1) - 47n
        loss: p
    """)
    found = measured(experiment, 32)

    def delay(start):
        return quad(lambda s: 50e-12 / (math.tanh(5 * math.exp(s)) / math.exp(s) - 1), math.log(start), math.log(0.5))

    assert found["delay"] == pytest.approx([delay(each)[0] for each in found["input"]], rel=2e-3, abs=0)


NARROW = """
readout: 1u
parameters:
  threshold: {init: 0.35, bounds: [0.3, 0.4]}
states:
  phase: {drift: 2 * pi * 137meg}
  ramp: {drift: 100meg, initial: -30}
  ticks: {}
events:
  tick: {when: sin(phase) > 0.999, set: {ticks: ticks + 1}}
signals:
  overlap: min(max(ramp - threshold, 0), max(0.45 - ramp, 0))
measures:
  fifth: crossing(sin(phase), 0.5, 5)
  counted: ticks
  top: highest(overlap)
  charge: integral(overlap**2)
  bump: integral(1 + exp(-((ramp - 7.3) / 1m)**2)) - 1u
loss: top
"""


def test_narrow_and_periodic_functions_of_smooth_states_are_all_seen(circuit):
    found = {name: each[0] for name, each in measured(circuit(NARROW)).items()}
    right = {"fifth": (4 + 1 / 12) / 137e6, "counted": 137, "top": 0.05, "charge": 2 * 0.05**3 / 3 / 1e8}
    assert found == pytest.approx(right | {"bump": math.sqrt(math.pi) * 1e-3 / 1e8}, rel=5e-3, abs=0)


@pytest.mark.long
def test_a_peak_on_a_kink_has_the_gradient_of_the_kink(circuit, slopes):
    text = (
        NARROW.split("  fifth")[0].split("events")[0]
        + "measures:\n  top: highest(min(ramp - threshold, 0.45 - ramp))\nloss: top"
    )
    assert slopes(circuit(text))[1]["threshold"] == pytest.approx(-0.5, rel=1e-6)


@pytest.mark.long
def test_a_measure_of_a_residual_neither_stalls_the_solver_nor_raises_a_doubt(circuit):
    experiment = circuit("""
        readout: 6.2
        states:
          sign: {initial: 1}
          area: {drift: b}
          b: {balance: b - sign * sin(t)}
        events:
          flip: {every: 0.3, from: 0.3, set: {sign: -sign}}
        measures:
          total: area
          residual: highest(abs(b - sign * sin(t)))
          rounding: highest(sin(area)**2 + cos(area)**2 - 1)
        loss: area
    """)
    score, edges = experiment.test(samples=4), np.append(np.arange(21) * 0.3, 6.2)
    assert experiment.equations.plan.usual_steps < 2000
    assert score.measure("total").value == pytest.approx(-np.diff(np.cos(edges)) @ (-1.0) ** np.arange(21), abs=1e-5)
    assert score.measure("residual").value < 2e-4 and score.measure("rounding").value < 1e-14


def test_every_pass_has_the_same_noise_whatever_the_measures_read(circuit):
    found = measured(
        circuit("""
            readout: 2u
            states:
              v: {drift: 1meg, noise: 50}
            measures:
              when: crossing(v, 0.5, 1)
              gated: "average(v * pulse(0, 1, 0.1u, 0, 0, 0.2u) * sin(2 * pi * 30meg * t) * (t > 0.15u))"
              level: at(v, when)
              same: at(v, 2u + 0 * when) - v
            loss: v
        """),
        64,
    )
    np.testing.assert_allclose([found["level"] - 0.5, found["same"]], 0, atol=1e-9)


@pytest.mark.long
def test_a_locked_loop_whose_edges_lie_on_the_pilots_readouts_is_not_warned_of(circuit):
    experiment = circuit("""
        readout: 20u
        states:
          phase: {drift: (260meg + 100meg * control) / 32}
          up: {}
          down: {}
          held: {drift: (control - held) / 1u}
          control: {drift: (100u * (up - down) - (control - held) / 10k) / 10p}
        events:
          reference: {every: 100n, from: 100n, set: {up: 1}}
          divider: {when: phase > 1, set: {phase: phase - 1, down: 1}}
          clear: {when: up + down > 1.5, set: {up: 0, down: 0}}
        measures: {lock: "settling(held, 0.6, 1m)", end: held}
        loss: held
    """)
    score = experiment.test(samples=2)
    assert (score.measure("lock").value, score.measure("end").value) == pytest.approx((2.93e-6, 0.6), rel=2e-3)
    assert experiment.equations.plan.longest == 1 / 16


@pytest.mark.parametrize("solver", ["tsit5", "stiff"])
def test_a_narrow_function_of_a_smooth_state_is_seen_in_a_drift_with_its_gradient(circuit, slopes, solver):
    """A ramp passes through four bumps, whose areas are known."""
    text = """
        readout: 1
        parameters: {w: {init: 1u, bounds: [0.5u, 2u]}}
        states:
          ramp: {drift: 1}
          charge:
            drift: >-
              max(1 - ((ramp - 0.213) / w)**2, 0)**2 + exp(-((ramp - 0.437) / w)**2)
              + max(1 - abs(ramp - 0.651) / w, 0) + 1 / cosh(max(min((ramp - 0.873) / w, 40), -40))**2
        loss: charge / 1u
    """
    area = 16 / 15 + math.sqrt(math.pi) + 1 + 2
    value, slope = slopes(circuit(text, shem.Solver(solver)))
    assert (value, 1e-6 * slope["w"]) == pytest.approx((area, area), rel=2e-3)


def test_a_tiny_charge_that_takes_many_steps_is_not_taken_for_rounding_error(circuit):
    """Beside a volt, a charge of 1e-16 C rings for 50 periods. A state that is rounding error still stalls nothing."""
    text = "readout: 1\nloss: v\nmeasures: {charge: q / 1e-16}\nstates: {v: {drift: 1}, q: {drift: %s}}"
    ringing, rounding = "1e-16 * 314.159 * cos(314.159 * v)", "30 * (sin(v)**2 + cos(v)**2 - 1 - q)"
    assert measured(circuit(text % ringing))["charge"] == pytest.approx(math.sin(314.159), abs=1e-3)
    assert circuit(text % rounding).engine.plan.usual_steps < 1000


def test_the_rounding_error_of_a_large_bias_does_not_stall_a_state_at_rest(circuit):
    """A stage on 60 kV drives a low-pass. Both rest until a step of 100 V, which the output then reaches."""
    experiment = circuit("""
        readout: 12n
        parameters: {C: {value: 3.4829795p, mismatch: 0.05}, bias: 60814.212}
        signals: {v: q / C - bias}
        states:
          q: {initial: C * bias, drift: "C * 2.4e14 * tanh((pulse(0, 100, 3n, 0, 0, 1) - v) / 50)"}
          out: {drift: (v - out) / 0.2n}
        loss: out
    """)
    np.testing.assert_allclose(experiment.test(samples=64).samples, 100, rtol=1e-5)
