"""Where a run starts with `start: steady`, and what it says of a point that is unstable."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import shem
from shem import notices
from shem.montecarlo.cautions import warn_of_cautions


def values(score):
    return {name: each[:, 0] for name, each in score.sheet.measures.items()}


def test_a_step_at_time_0_comes_after_the_operating_point_however_it_is_written(circuit):
    text = """
        readout: 10u
        start: steady
        states:
          a: {drift: "(pulse(0, 1, 0, 0, 0, 1) - a) / 1u"}
          b: {drift: ((t > 0) - b) / 1u}
          c: {drift: "(pwl(0, 0, 0, 1) - c) / 1u"}
          d: {drift: "(pulse(0, 1, 0, 1p, 1p, 1) - d) / 1u"}
          e: {drift: ((t / 1u >= 0) - e) / 1u}
          node: {balance: "pulse(0, 2, 0, 0, 0, 1) - node - node**3"}
          f: {drift: (node - f) / 1u}
          stairs: {drift: (floor(t / 1) + 1 + sqrt(t) - stairs) / 1u}
        measures: {MEASURES, node0: "at(node, 0)", stairs0: "at(stairs, 0)"}
        specs: {sa: {max: 1u}}
    """.replace("MEASURES", ", ".join(f's{name}: "settling({name}, 1, 0.01)"' for name in "abcdef"))
    right = {f"s{name}": 1e-6 * math.log(100) for name in "abcdef"} | {"node0": 1, "stairs0": 1}
    assert values(circuit(text).test(samples=1)) == pytest.approx(right, rel=1e-4)


BANDGAP = """
readout: 100u
start: steady
parameters:
  T: 300
  guess: 0.1
  leak: 1
  VT: 8.617333e-5 * T
  Is: 1e-16 * (T / 300)**3 * exp(1.12 / 0.025852 - 1.12 / VT)
  vos: 0
signals: {I: "100u * max(g, 0)**2 + 1p", vref: va + I * 50k}
states:
  va: {balance: I - Is * (exp(va / VT) - 1), initial: 0.6}
  vb: {balance: I - 8 * Is * (exp(vb / VT) - 1), initial: 0.6}
  g: {drift: (1000 * (va - vb - I * 5k + vos) - g) / 100u, initial: guess}
  held: {drift: 1 - leak * held}
measures: {ref: "at(vref, 0)", sens: "gain(vref, vos, 0)"}
specs: {ref: {min: 1.1, max: 1.3}}
corners: {nom: {}, cold: {T: 233}, hot: {T: 398},
  near: {guess: 0.3}, far: {guess: 5}, empty: {guess: 0}, open: {leak: 0}}
"""


def bandgap(kelvin, offset=0.0):
    thermal = 8.617333e-5 * kelvin
    saturation = 1e-16 * (kelvin / 300) ** 3 * math.exp(1.12 / 0.025852 - 1.12 / thermal)

    def drop(g, area):
        return thermal * math.log1p((1e-4 * g**2 + 1e-12) / (area * saturation))

    g = brentq(lambda g: 1e3 * (drop(g, 1) - drop(g, 8) - (1e-4 * g**2 + 1e-12) * 5e3 + offset) - g, 0, 1, xtol=1e-15)
    return drop(g, 1) + (1e-4 * g**2 + 1e-12) * 5e4


def test_a_bandgap_is_found_from_any_guess_and_a_corner_without_a_point_is_named(circuit):
    from shem.runs.job.assessment import warn_of_divergence

    score = (experiment := circuit(BANDGAP)).test(samples=1)
    found = values(score)
    assert found["ref"][:-1] == pytest.approx([bandgap(kelvin) for kelvin in (300, 233, 398, 300, 300, 300)], rel=1e-7)
    assert found["sens"][0] == pytest.approx((bandgap(300, 1e-6) - bandgap(300, -1e-6)) / 2e-6, rel=1e-6)
    with pytest.warns(shem.ShemWarning, match="failed at the corner 'open'.* point was found for 'held'"):
        warn_of_divergence(experiment, score, "of this design")


def test_chips_with_an_unstable_point_are_counted_and_have_no_gain(circuit):
    """An amplifier with a cross-coupled load latches where that outweighs the plain one."""
    text = """
        readout: 1u
        start: steady
        parameters: {gl: {value: 100u, mismatch: 0.05}, gx: {value: 95u, mismatch: 0.05}, vin: 0}
        states:
          v: {drift: (1m * vin - gl * v + gx * 0.2 * tanh(v / 0.2)) / 100f}
          apart: {drift: (vin - apart) / 1n}
        measures: {A: "20 * log10(gain(v, vin, 1k))", bw: "bandwidth(v, vin)",
          other: "gain(apart, vin, 0)", net: gl - gx}
        specs: {A: {min: 34}}
    """
    with pytest.warns(shem.ShemWarning) as said:
        found = {name: each[0] for name, each in circuit(text).test(samples=256).sheet.measures.items()}
    net = np.where(found["net"] > 0, found["net"], np.nan)
    np.testing.assert_allclose(found["bw"], net / (2 * math.pi * 1e-13), rtol=1e-6)
    np.testing.assert_allclose(found["A"], 20 * np.log10(1e-3 / abs(net + 2e-10j * math.pi)), rtol=1e-6)
    np.testing.assert_allclose(found["other"], 1)
    count = f"{np.isnan(net).sum()} of 256 samples"
    first, second = (str(each.message) for each in said)
    assert first.startswith(f"{count} are unstable") and "the measures 'A', 'bw' are missing" in first
    assert second.startswith(f"{count} start at an unstable operating point and stay there")


def test_a_latch_may_start_at_its_unstable_point_but_may_not_rest_there(circuit):
    """Its common mode moves at both corners, and only the difference grows."""
    text = """
        readout: 30n
        start: steady
        parameters: {kick: 1m}
        signals: {step: "pulse(0, 1, 1n, 0, 0, 1)"}
        states:
          a: {drift: (0.1 * step + kick * step - a - 2 * tanh(b)) / 1n}
          b: {drift: (0.1 * step - b - 2 * tanh(a)) / 1n}
        measures: {split: a - b}
        specs: {split: {min: 1}}
        corners: {driven: {}, even: {kick: 0}}
    """
    experiment = circuit(text)
    with notices.heard_by(notices.Listener()):
        score = experiment.test(samples=1)
    assert values(score)["split"] == pytest.approx([3.83, 0], abs=0.01)
    with pytest.warns(shem.ShemWarning, match="at the corner 'even' start at an unstable .* stay there") as said:
        warn_of_cautions(score.sheet, experiment.task)
    assert len(said) == 1


def test_a_phase_that_hides_a_turn_is_warned_of_and_the_margin_is_negative(circuit):
    """The closed loop beside the open one oscillates, which is no part of the open one's response."""
    text = """
        readout: 10n
        parameters: {u: 0, Cc: 0.1p, fu: 100u / (2 * pi * Cc)}
        states:
          p1: {drift: (100u * u - p1 / 10meg) / Cc}
          p2: {drift: 2 * pi * 5meg * (p1 - p2)}
          p3: {drift: 2 * pi * 10meg * (p2 - p3)}
          q1: {drift: (100u * (1 - q3) - q1 / 10meg) / Cc}
          q2: {drift: 2 * pi * 5meg * (q1 - q2)}
          q3: {drift: 2 * pi * 10meg * (q2 - q3)}
        measures:
          naive: 180 + phase(p3, u, fu)
          followed: 180 + unwrapped_phase(p3, u, fu)
          margin: phase_margin(p3, u)
        specs: {margin: {min: 60}}
        corners: {small: {}, large: {Cc: 10p}}
    """
    with pytest.warns(shem.ShemWarning, match="corner 'small', the measure 'naive' is wrapped") as said:
        found = values(circuit(text).test(samples=1))
    assert len(said) == 1
    assert (found["naive"][0], found["followed"][0]) == pytest.approx((275.5, -84.5), abs=0.1)
    assert found["margin"][0] < 0 < 60 < found["margin"][1]
