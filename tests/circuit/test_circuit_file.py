import contextlib
import copy
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import shem
from shem.circuit.entry import Entry
from shem.circuit.lowering.equations import lower
from shem.circuit.named_files import NamedFiles
from shem.circuit.reader import read_circuit
from shem.circuit.scope import Scope
from shem.files.stored import StoredInputs
from shem.files.structured import parse_yaml

FULL = """
readout: [1n, 2n]
parameters:
  R: {init: 1k, bounds: [100, 100k], scale: log, mismatch: 0.1}
  gain: {levels: [1, 2, 4], init: 1}
  C: {value: 1p, mismatch: {std: 0.05, common: 0.01, kind: lognormal, area: gain}}
  kT: 4.14e-21
  tau: R * C
inputs:
  u: {uniform: [0.5, 1]}
signals:
  drive: gain * u * pulse(0, 1, 0, 0.1n, 0.1n, 1n, 3n)
wiener: {processes: [a, b], correlation: 0.5}
states:
  v: {initial: 0, drift: (drive - v) / tau, noise: sqrt(2 * kT / R) / C}
  w: {drift: 0, noise: {a: 1, b: 2}}
adc:
  v: {bits: 8, range: [0, 4]}
targets:
  goal: [0.8, 1.3]
loss: (v - goal * u)**2
"""
RK4 = shem.Solver("rk4", 64)


def lowered(text):
    root = Entry(parse_yaml(text.encode(), "rc.yaml"), "rc.yaml")
    return lower(read_circuit(Scope(root, NamedFiles(Path(__file__).parent, StoredInputs()))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(drive - v) / tau", "(drive - v) / tua", "states.v.drift uses the unknown name 'tua'. Did you mean 'tau'"),
        ("(drive - v) / tau", "(drive - v / tau", "states.v.drift: in"),
        ("(drive - v) / tau", "goal", "states.v.drift uses 'goal', a target"),
        ("kT: 4.14e-21", "kT: 2 * kT", "parameters.kT is defined in a cycle"),
        ("kT: 4.14e-21", "kT: v", "parameters.kT uses 'v', a state"),
        ("kT: 4.14e-21", "kT: log(-gain)", "parameters.kT comes to nan"),
        ("kT: 4.14e-21", "kT: 1\n  u: 2", "inputs.u reuses the name"),
        ("[100, 100k]", "[100k, 100]", "parameters.R: The lower bound"),
        ("[100, 100k]", "[100, 1M]", "parameters.R.bounds: the M"),
        ("init: 1k", "init: 1", "parameters.R: init must lie within"),
        ("bounds:", "bonds:", "parameters.R has the unknown key 'bonds'. Did you mean 'bounds'"),
        ("init: 1}", "init: 3}", "parameters.gain: init must be one of the levels"),
        ("[0.8, 1.3]", "[0.8]", "targets.goal must be a list of 2"),
        ("[1n, 2n]", "[2n, 1n]", "readout must be"),
        ("correlation: 0.5", "correlation: 1.5", "wiener.correlation: .*semidefinite"),
        ("{a: 1,", "{c: 1,", "states.w.noise has the unknown key 'c'"),
        ("1n, 3n)", "1n, 1f)", "signals.drive: the pulse repeats"),
        ("1n, 3n)", "1n, v)", "signals.drive: the times of pulse"),
        ("bits: 8", "bits: 2.5", "adc.v: An ADC's bits"),
        ("loss:", "los:", "Did you mean 'loss'"),
        ("kT: 4.14e-21", "kT: !!python/object/apply:os.getcwd []", "line"),
    ],
)
def test_mistakes_name_the_file_and_the_key(old, new, message):
    assert old in FULL
    with pytest.raises(shem.ShemError, match=f"rc.yaml.*{message}"):
        lowered(FULL.replace(old, new))


def places(node, path=()):
    children = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    return [each for key, child in children for each in ((*path, key), *places(child, (*path, key)))]


ODD = st.recursive(
    st.sampled_from([None, True, 0, -1, 1e308, 1e-320, "", "R", "v", "t", "a", "x.csv", "1/kT", "value", "std"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["value", "a", "init", ""]), inner),
    max_leaves=4,
)


@settings(max_examples=250)
@given(st.sampled_from(places(yaml.safe_load(FULL))), ODD)
def test_any_value_anywhere_is_read_or_refused(place, value):
    node = tree = copy.deepcopy(yaml.safe_load(FULL))
    for key in place[:-1]:
        node = node[key]
    node[place[-1]] = value
    with contextlib.suppress(shem.ShemError):
        assert isinstance(lowered(yaml.safe_dump(tree))[0], shem.System)


def test_loss_averages_over_readouts_with_inputs_signals_and_an_adc(circuit):
    outcome = (experiment := circuit(FULL, RK4)).simulate(samples=64)
    codes = outcome.y["v"] * 64 - 0.5
    np.testing.assert_allclose(codes, np.round(codes), atol=1e-9)
    expected = ((outcome.y["v"] - np.outer(outcome.u["u"], [0.8, 1.3])) ** 2).mean(1)
    np.testing.assert_allclose(experiment.test(samples=64).samples, expected)
    np.testing.assert_allclose(outcome.p["tau"], outcome.p["R"] * outcome.p["C"])


def test_inputs_and_correlated_shared_noise(circuit):
    outcome = circuit(
        """
        readout: 2
        inputs: {n: {normal: [1, 0.5]}, c: {choice: [1, 2, 6]}}
        wiener: {processes: [a, b], correlation: [[1, -0.6], [-0.6, 1]]}
        states:
          x: {drift: 0, noise: {a: 1}}
          y: {drift: 0, noise: {a: 1, b: 2}}
          z: {drift: 0, noise: 0.5}
        loss: x
        """,
        shem.Solver("heun", 4),
    ).simulate(samples=40_000)
    expected = 2 * np.array([[1, -0.2, 0], [-0.2, 5 - 2.4, 0], [0, 0, 0.25]])
    np.testing.assert_allclose(np.cov([outcome.y[name][:, 0] for name in "xyz"]), expected, rtol=0.03, atol=0.04)
    moments = [outcome.u["n"].mean(), outcome.u["n"].std(), outcome.u["c"].mean()]
    np.testing.assert_allclose(moments, [1, 0.5, 3], rtol=0.015)


@pytest.mark.long
def test_picoseconds_and_seconds_volts_and_femtocoulombs(circuit):
    """A slow voltage beside a charge that is 1e15 times smaller, rings fast, and starts only after a narrow pulse."""

    def drift(t, x):
        return [-x[0] + np.interp(t, [0.3, 0.301, 0.303, 0.304], [0, 100, 100, 0]), 40 * x[2], 40 * (x[0] ** 2 - x[1])]

    expected = solve_ivp(drift, (0, 1), [0, 0, 0], rtol=1e-10, atol=1e-12, max_step=5e-4, t_eval=[0.5, 1]).y
    for unit in (1e-12, 1.0):
        y = (
            circuit(
                f"""
            readout: [{0.5 * unit}, {unit}]
            parameters: {{T: {unit}}}
            states:
              v: {{drift: "(pulse(0, 100, 0.3*T, 1m*T, 1m*T, 2m*T) - v) / T"}}
              q: {{drift: 40 * r / T}}
              r: {{drift: 40 * (1f * v**2 - q) / T}}
            loss: v
            """
            )
            .simulate()
            .y
        )
        np.testing.assert_allclose([y["v"][0], y["q"][0] * 1e15, y["r"][0] * 1e15], expected, atol=2e-5)


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 5e-3), ("float64", 1e-7)])
def test_hard_edges(circuit, use, precision, tolerance):
    use(precision)
    y = (
        circuit(
            """
        readout: [0, 1]
        states:
          narrow: {drift: "pulse(0, 1e3, 0.5, 0, 0, 1e-3)"}
          clock: {initial: 1, drift: "pulse(0, 1, 0.05, 0, 0, 0.1, 0.3)"}
        loss: clock
        """
        )
        .simulate()
        .y
    )
    np.testing.assert_allclose([y["narrow"][0], y["clock"][0]], [[0, 1], [1, 1.35]], atol=tolerance)
