"""ngspice finishes the export of each kind of switching circuit, and agrees with a closed form or with SciPy."""

from math import acos, asin, cos, exp, log, pi, sqrt, tanh

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import shem
from shem.circuit.export.behavioural import netlist

pytestmark = pytest.mark.ngspice


def rising(level):
    level.terminal, level.direction = True, 1
    return level


def agrees(found, expected, rel=1e-4):
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=rel, abs=1e-7)


def test_a_buck_converter_whose_diode_stops_conducting(spice):
    found = spice("""
        readout: 60u
        signals: {gate: "pulse(0, 1, 0, 0, 0, 0.3u, 1.5u)"}
        states:
          i: {drift: "where(gate > 0.5, 9 - v, where(i > 0, -0.5 - v, 0)) / 3.3u"}
          v: {drift: (i - v / 40) / 1u}
        loss: v
    """)

    def conduct(node, span, x, **events):  # in microseconds
        def rates(t, x):
            return [(node - x[1]) / 3.3, x[0] - x[1] / 40]

        return solve_ivp(rates, span, x, rtol=1e-9, atol=1e-12, **events)

    i = v = 0
    for _ in range(40):
        off = conduct(-0.5, (0.3, 1.5), conduct(9, (0, 0.3), [i, v]).y[:, -1], events=rising(lambda t, x: -x[0]))
        i, v = off.y[0, -1], off.y[1, -1] * exp((off.t[-1] - 1.5) / 40)
    assert i == pytest.approx(0, abs=1e-9)
    assert found == pytest.approx({"i": 0, "v": v}, rel=1e-4, abs=1e-4)


def test_a_comparator_a_schmitt_trigger_and_a_limited_integrator(spice):
    found = spice("""
        readout: 3.6u
        signals: {vin: sin(2 * pi * 1meg * t)}
        states:
          out: {drift: "((vin > 0.6 - 0.8 * (out > 0.5)) - out) / 0.1n"}
          high: {drift: out / 1u}
          duty: {drift: "(mod(t, 0.1u) < 0.03u) / 3.6u"}
          x: {drift: "where((x >= 1 and vin > 0) or (x <= -1 and vin < 0), 0, 10meg * vin)"}
        loss: out
    """)
    high = 4 * (pi + asin(0.2) - asin(0.6)) / (2 * pi)
    agrees(found, {"out": 0, "high": high, "duty": 0.3, "x": 1 - 5 / pi * (1 - cos(0.2 * pi))})


def test_a_relaxation_oscillator_and_a_neuron_with_a_refractory_time(spice):
    found = spice("""
        readout: 103m
        states:
          c: {drift: (q - c) / 10m}
          q: {initial: 1}
          v: {drift: "(t > free) * (1.5 - v) / 5m"}
          free: {initial: -1}
          n: {}
        events:
          high: {when: c > 0.5, set: {q: -1}}
          low: {when: c < -0.5, set: {q: 1}}
          spike: {when: v >= 1, set: {v: 0, free: t + 2m, n: n + 1}}
        loss: v
    """)
    half_periods, since = divmod(10.3 - log(2), log(3))
    period = 5e-3 * log(3) + 2e-3
    assert half_periods == 8
    agrees(found, {"c": -1 + 1.5 * exp(-since), "q": -1, "n": 14, "free": 14 * period, "v": 0})


@pytest.mark.long
def test_a_spike_that_runs_away_is_reset(spice):
    found = spice("""
        readout: 50m
        states: {v: {drift: (-30m - v + 2m * exp((v + 50m) / 2m)) / 10m, initial: -70m}, n: {}, last: {}}
        events: {spike: {when: v > 0, set: {v: -70m, n: n + 1, last: t}}}
        loss: v
    """)
    period = quad(lambda v: 10e-3 / (-30 - v + 2 * exp((v + 50) / 2)), -70, 0, points=[-50, -40])[0]
    agrees(found, {"n": 0.05 // period, "last": 0.05 // period * period})


def test_a_switched_capacitor_and_a_latch_that_is_far_faster_than_a_step(spice):
    found = spice("""
        readout: 9.95u
        signals:
          first: pulse(0, 1, 0, 0, 0, 0.4u, 1u)
          second: pulse(0, 1, 0.5u, 0, 0, 0.4u, 1u)
          i: where(second > 0.5, (a - b) / 100, 0)
        states:
          a: {drift: "(where(first > 0.5, (1 - a) / 100, 0) - i) / 1p"}
          b: {drift: i / 9p}
          d: {drift: "where(second > 0.5, tanh(3 * d) - d, 100u * sin(2 * pi * 0.13meg * t) - d) / 20p"}
          code: {}
        events: {read: {every: 1u, from: 0.8u, set: {code: 2 * code + (d > 0.5)}}}
        loss: b
    """)
    bits = "".join("01"[each] for each in (np.sin(2 * pi * 0.13 * (np.arange(10) + 0.5)) > 0).astype(int))
    agrees(found, {"b": 1 - 0.9**10, "code": int(bits, 2)})


def test_the_time_that_a_latch_takes_to_decide(spice):
    found = spice("""
        readout: 2n
        states: {d: {drift: (tanh(3 * d) - d) / 200p, initial: -1u}, bit: {}, took: {}}
        events: {decide: {when: abs(d) > 0.5, set: {bit: sign(d), took: t / 1n}}}
        loss: d
    """)
    took = quad(lambda u: 0.2 * exp(u) / (tanh(3 * exp(u)) - exp(u)), log(1e-6), log(0.5))[0]
    agrees(found, {"bit": -1, "took": took})


@pytest.mark.long
def test_a_charge_pump_pll_locks(spice):
    found = spice("""
        readout: 6u
        states:
          phase: {drift: (140meg + 50meg * v) / 16}
          up: {}
          down: {}
          slow: {drift: (v - slow) / (20k * 20p)}
          v: {drift: (100u * (up - down) - (v - slow) / 20k) / 2p}
          cycles: {}
        events:
          reference: {every: 100n, from: 100n, set: {up: 1}}
          divider: {when: phase > 1, set: {phase: phase - 1, down: 1, cycles: cycles + 1}}
          clear: {when: up + down > 1.5, set: {up: 0, down: 0}}
        loss: v
    """)
    assert found["slow"] == pytest.approx(0.4, rel=1e-4)
    assert found["cycles"] + found["phase"] == pytest.approx(60, abs=1e-3)


def test_events_that_set_each_other_off_and_comparisons_at_a_tick(spice):
    found = spice("""
        readout: 1.1
        states: {a: {}, b: {}, c: {}, d: {}, early: {}, dac: {initial: 0.5}, bit: {initial: 0.25}}
        events:
          clock: {every: 0.1, from: 0.1, set: {a: 1 - a, early: early + (t <= 0.3)}}
          convert: {every: 0.1, set: {dac: dac + bit * sign(0.3217 - dac), bit: bit / 2}}
          carry_a: {when: a < 0.5, set: {b: 1 - b}}
          carry_b: {when: b < 0.5, set: {c: 1 - c}}
          carry_c: {when: c < 0.5, set: {d: 1 - d}}
        loss: a
    """)
    agrees(found, {"a": 1, "b": 1, "c": 0, "d": 1, "early": 3, "dac": (0.3217 * 2**12 // 1 + 0.5) / 2**12}, 1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_no_tick_is_lost_to_rounding(spice, seed):
    random = np.random.default_rng(seed)
    unit, span = random.integers(-12, 2), random.integers(300, 1000)
    clocks = random.integers([0, 5], [20, 100], (3, 2))
    states = ", ".join(f"n{k}: {{}}" for k in range(3))
    events = ", ".join(
        f"c{k}: {{from: {first}e{unit}, every: {every}e{unit}, set: {{n{k}: n{k} + 1}}}}"
        for k, (first, every) in enumerate(clocks)
    )
    found = spice(f"readout: {span}e{unit}\nloss: n0\nstates: {{{states}}}\nevents: {{{events}}}")
    agrees(found, {f"n{k}": (span - first) // every + 1 for k, (first, every) in enumerate(clocks)})


def test_a_bouncing_ball(spice):
    found = spice("""
        readout: 2
        states: {h: {drift: u, initial: 1}, u: {drift: -10}}
        events: {hit: {when: h < 0, set: {u: -0.8 * u}}}
        loss: h
    """)
    since, speed = 2 - sqrt(0.2) * (1 + 2 * 0.8 + 2 * 0.8**2), sqrt(20) * 0.8**3
    assert found == pytest.approx({"h": speed * since - 5 * since**2, "u": speed - 10 * since}, abs=1e-4)


def test_conditions_on_time_that_hold_for_less_than_a_step(spice):
    found = spice("""
        readout: 1
        states:
          train: {drift: "(mod(t + 0.013, 0.1) < 3u) / 3u"}
          once: {drift: (t > 0.512345 and t < 0.512346) / 1u}
          peaks: {drift: (cos(2 * pi * 3 * (t - 0.1)) > 0.99999999) / 1u}
          n: {}
        events: {peak: {when: sin(2 * pi * 7 * t) > 0.99999999, set: {n: n + 1}}}
        loss: n
    """)
    agrees(found, {"train": 10, "once": 1, "peaks": 1e6 * acos(0.99999999) / pi, "n": 7}, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("clock", ["pulse(0, 1, 0.2u, 0, 0, 10n, 1u)", "(mod(t, 1u) < 40n) / 4"])
def test_a_long_train_of_brief_pulses(spice, clock):
    agrees(spice(f"readout: 2m\nstates: {{n: {{drift: '{clock} / 10n'}}}}\nloss: n"), {"n": 2000}, 2e-3)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("states: {n: {drift: 'pulse(0, 1, 0, 0, 0, 1u, 5u)'}}", r"pulse\(.* in states\.n\.drift repeats more than"),
        ("states: {n: {drift: 'mod(t, 40u) < 1n'}}", "mod or floor of t change .* Write a clock as a pulse"),
        ("states: {n: {}}\nevents: {fast: {every: 10u, set: {n: n + 1}}}", r"events\.fast ticks more than 10,000"),
    ],
)
def test_what_ngspice_would_not_finish_is_refused(read, part, message):
    with pytest.raises(shem.ShemError, match=message):
        netlist(read(f"readout: 1\nloss: n\n{part}"), {})
