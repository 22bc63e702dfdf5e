"""ngspice runs each netlist as it stands, and agrees with Shem or with a closed form."""

import math
import re
import subprocess
import textwrap

import numpy as np
import pytest

import shem
from shem.errors import ShemError
from shem.paradigms.registry import part

pytestmark = pytest.mark.ngspice


@pytest.fixture
def ngspice(tmp_path):
    def run(paradigm, design, options=(), sources=(), example=()):
        design = {name: np.asarray(value) for name, value in design.items()}
        text = part(paradigm, "netlist").netlist({"paradigm": dict(options)}, design, dict(sources), dict(example), {})
        (tmp_path / "deck.cir").write_text(text, "ascii")
        done = subprocess.run(["ngspice", "-b", "deck.cir"], cwd=tmp_path, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stdout + done.stderr
        return {name: float(value) for name, value in re.findall(r"^(\w+)_final\s*=\s*(\S+)", done.stdout, re.M)}

    return run


@pytest.fixture
def circuit(ngspice):
    def run(text, **design):
        return ngspice("circuit", design, {"file": "a.yaml"}, {"circuit": np.frombuffer(text.encode(), np.uint8)})

    return run


def nominal(study, design, solver, task=None, **arguments):
    experiment = shem.MonteCarlo(study.system, task or study.task, solver, flaws=shem.Flaws(None, None))
    return experiment.simulate(design, **arguments)


def test_cnn_with_asymmetric_templates(ngspice):
    random = np.random.default_rng(0)
    design = {"A": random.normal(0, 0.5, (3, 3)), "B": random.normal(0, 0.3, (3, 3)), "z": 0.1}
    outcome = nominal(shem.load_study("cnn", symmetric=False, height=6, width=9), design, shem.Solver("rk4", 100))
    measured = ngspice("cnn", design, example={"image": outcome.u[0]})
    assert (abs(outcome.y) < 0.9).sum() > 5
    np.testing.assert_allclose([measured[f"y_{i}_{j}"] for i, j in np.ndindex(6, 9)], outcome.y.ravel(), atol=0.005)


def test_obc_with_random_couplings(ngspice):
    study = shem.load_study("obc", connectivity=8)
    design = {"k": np.random.default_rng(0).choice([-1, -0.5, 0, 0.5], len(study.labels["edges"])), "lock": 0.7}
    outcome = nominal(study, design, shem.Solver("rk4", 200))
    measured = ngspice(
        "obc", design | study.labels, {"corruption": "uniform"}, example={"phases": outcome.u["phases"][0]}
    )
    x = outcome.y.ravel()
    np.testing.assert_allclose([measured[f"x_{i}"] for i in range(60)], x, atol=0.01)
    np.testing.assert_allclose([measured[f"y_{i}"] for i in range(60)], abs((x - x[0] + 1) % 2 - 1), atol=0.01)


def test_tln_with_uneven_sections(ngspice):
    study, random = shem.load_study("tln", branches=5, sections=3), np.random.default_rng(0)
    design = {"C": random.uniform(2e-10, 2e-9, 4), "L": random.uniform(2e-10, 2e-9, 3)}
    design |= {name: random.uniform(0.5, 2, 3) for name in ("gc_t", "gc_s", "gl_t", "gl_s")}
    task = shem.Task(lambda y, p, u: y.sum(), lambda draw: study.example["challenge"].astype(float))
    wave = nominal(study, design, shem.Solver("rk4", 2000), task, times=np.linspace(1e-9, 1e-8, 10)).y[0]
    measured = ngspice("tln", design, example=study.example)
    np.testing.assert_allclose([measured["centre1"], measured["centre2"]], wave[-1], atol=0.01 * abs(wave).max())


@pytest.mark.long
def test_every_function_and_source(circuit, tmp_path):
    drifts = [f"{name}(t - 0.3)" for name in ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "abs")]
    drifts += ["log(w + 2)", "log10(w + 2)", "sqrt(t)", "sigmoid(5 * w)", "min(t, 0.5, 1 - w)", "max(w, -t, -0.2)"]
    drifts += [
        "clip(w, -0.2, 0.1)",
        "w**3",
        "w**2",
        "(w - 2)**-1",
        "(w - 2)**n",
        "t**0.5",
        "2**w",
        "-w**2",
        "d",
        "w**0",
    ]
    drifts += ["pulse(-1, 2, 0.1, 0.1, 0.2, 0.1)", "pulse(0, w, 0.05, 0, 0, 0.1, 0.3)", "pulse(0, 1, 0.2, 0.1, 0.1, 0)"]
    drifts += ["pwl(0.1, 1, 0.4, u, 0.4, -1, 0.8, 0.5)", "u / (2 + w)"]
    text = (
        "readout: 1\nloss: r\ninputs: {u: 3}\nsignals: {w: r - 0.8}\n"
        "parameters: {n: {init: 2, bounds: [1, 4]}, d: '(1 - n)**n + log(n) + sigmoid(-n) + min(n, 1) + (-n)**3'}\n"
        "states:\n  r: {drift: 1}\n" + "".join(f"  s{i}: {{drift: '{each}'}}\n" for i, each in enumerate(drifts))
    )
    (tmp_path / "a.yaml").write_text(text)
    expected = nominal(shem.load_study("circuit", file=str(tmp_path / "a.yaml")), {"n": 3.0}, shem.Solver("tsit5")).y
    del expected["w"]
    assert circuit(text, n=3.0) == pytest.approx({name: y.item() for name, y in expected.items()}, rel=3e-3, abs=1e-4)


@pytest.mark.parametrize("tau", [1e-12, 1e-6, 10.0])
def test_any_scale_of_time_and_state(circuit, tau):
    measured = circuit(
        f"readout: [{tau}, {2 * tau}]\nloss: v\ninputs: {{u: {{uniform: [0.5, 1.5]}}}}\n"
        f"parameters: {{tau: {tau}, C: 1e-18}}\nsignals: {{goal: C * u}}\nstates:\n"
        "  q: {drift: (goal - q) / tau}\n  v: {drift: q * C / (C * C * tau)}\n"
        "  big: {initial: 1e9 * u, drift: -big / tau}\n  fast: {drift: 1e6 * (v - fast) / tau}\n"
        "  a: {initial: 1f, drift: 50 * b / tau}\n  b: {drift: -50 * a / tau}\n  idle: {drift: 0}\n"
    )
    decay = math.exp(-2)
    expected = {"q": 1e-18 * (1 - decay), "v": 1 + decay, "fast": 1 + decay, "big": 1e9 * decay, "idle": 0}
    expected |= {"a": 1e-15 * math.cos(100), "b": -1e-15 * math.sin(100)}
    assert measured == pytest.approx(expected, rel=0.01, abs=0)


def test_names_that_spice_folds_or_reserves(circuit):
    names = "R r time temp temper gnd PI e v i m u hertz τ _a ln pow table value dc ic k meg f x_s T a_final"
    names = names.split()
    states = {"Time": "time", "GND": "gnd", "a": "a", "A": "a_2", "θ": "u03b8", "Temper": "temper"}
    text = "readout: 1\nloss: a\nparameters:\n" + "".join(f"  {name}: {n + 1}\n" for n, name in enumerate(names))
    total = " + ".join(f"{name}**2" for name in names)
    text += f"  total: {total}\nstates:\n"
    text += "".join(f"  {name}: {{initial: total, drift: {n} * ({total})}}\n" for n, name in enumerate(states))
    size = sum((n + 1) ** 2 for n in range(len(names)))
    assert circuit(text) == pytest.approx({word: (n + 1) * size for n, word in enumerate(states.values())}, rel=1e-5)


def test_a_python_circuit_is_refused(ngspice):
    with pytest.raises(ShemError, match="Python has no netlist"):
        ngspice("circuit", {}, {"file": "mine.py"})


def test_a_pulse_narrower_than_a_step_is_not_missed(circuit):
    text = "readout: 1\nloss: v\nstates: {v: {drift: 'pulse(0, 1e5, 0.50003, 0, 0, 1e-5)'}}"
    assert circuit(text) == pytest.approx({"v": 1}, rel=1e-3)


SWITCHING = {
    "logic": """
        readout: 1
        parameters: {k: "where(2 > 1 and not 0, 3, 4) + round(1.6) + floor(-0.5) + sign(-2) + (1 <= 2 or 0)"}
        states:
          r: {drift: 1}
          a: {drift: "where(r > 0.3 and not r >= 0.7 or r < 0.1, k, -1)"}
          b: {drift: floor(3.5 * r) + round(2.2 * r) * sign(r - 0.6)}
    """,
    "neuron": """
        readout: 100m
        states: {v: {drift: (1.7 - v) / 10m}, n: {}, late: {}}
        events:
          spike: {when: v > 1, set: {v: 0, n: n + 1}}
          never: {when: n < 100, set: {late: 7}}
    """,
    "clocks": """
        readout: 8u
        states: {x: {drift: 1meg}, a: {initial: 1}, b: {initial: 2}, c: {}}
        events:
          swap: {every: 1u, set: {a: b + x, b: a}}
          copy: {every: 2u, set: {c: a}}
          once: {from: 3.5u, set: {x: 0}}
    """,
    "balance": """
        readout: 2u
        start: steady
        signals: {source: "pulse(3.3, 1.5, 1u, 0.1u, 0.1u, 5u)"}
        states:
          vd: {balance: (source - vd) / 1k - 10f * exp(vd / 25.85m) - (vd - v) / 10k}
          v: {drift: (vd - v) / (10k * 100p)}
          held: {initial: 3}
    """,
}


@pytest.mark.parametrize("name", SWITCHING)
@pytest.mark.long
def test_logic_events_and_balances(circuit, tmp_path, name):
    text = f"{textwrap.dedent(SWITCHING[name])}\nloss: 0"
    (tmp_path / "a.yaml").write_text(text)
    expected = nominal(shem.load_study("circuit", file=str(tmp_path / "a.yaml")), {}, shem.Solver()).y
    expected.pop("source", None)
    assert circuit(text) == pytest.approx({name: y.item() for name, y in expected.items()}, rel=3e-3, abs=3e-3)


def test_what_a_netlist_cannot_do_is_refused_by_name(circuit):
    with pytest.raises(ShemError, match=r"events\.pick sets the balanced state 'z'"):
        circuit("readout: 1\nloss: z\nstates: {z: {balance: z**2 - 1}}\nevents: {pick: {from: 0.5, set: {z: -1}}}")
