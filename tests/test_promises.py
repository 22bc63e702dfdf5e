"""What has been released keeps working: names, arguments, config keys, and stored runs.

These tests reach Shem only as its users do, through the public API and the commands.
"""

import csv
import functools
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import shem

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = list(yaml.safe_load_all((FIXTURES / "released.yaml").read_text()))
PARADIGMS = list(RELEASES[0]["paradigm_keys"])
# Those of released_2 were written by the released shem-train. Only their paradigm.file was then made relative.
RUNS = [
    *(f"released_1/{paradigm}" for paradigm in PARADIGMS),
    *(f"released_2/{name}" for name in ("events", "data", "specs", "trim")),
    pytest.param("released_2/netlist", marks=pytest.mark.ngspice),
]


def entries(section):
    """The names and values of a section, in every release."""
    return [
        pytest.param(name, value, id=f"{release['release']}-{name}")
        for release in RELEASES
        for name, value in release[section].items()
    ]


def assert_has_keys(printed, keys):
    config = yaml.safe_load(printed)
    for key in keys:
        *sections, last = key.split(".")
        assert last in functools.reduce(dict.get, sections, config), key


def output_of(process, expect=0):
    text = process.communicate()[0]
    assert (process.returncode, "Traceback" in text) == (expect, False), text
    return text


def decay(steps):
    """dx/dt = -k x from 1, by Euler's method. The loss is x at time 1."""
    parameters = {"k": shem.mismatch(shem.AnalogTrainable(1.0, (0.5, 2)), 0.1)}
    system = shem.System(parameters, lambda t, x, p, u: -p["k"] * x, 1.0, 1.0)
    return shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("euler", steps))


@functools.cache
def instances():
    """An object of each class in released.yaml, got as a user's program gets it."""
    experiment = decay(4)
    score = experiment.test(samples=4)
    sensitivity = shem.rank_mismatch(experiment, {}, 4)["k"]
    cell, wire, rules = shem.NodeType("Cell"), shem.EdgeType("Wire"), shem.Paradigm("rules")
    graph = shem.Graph(rules)
    node = graph.node(cell)
    return {
        "ADC": shem.ADC(4, (0, 1)),
        "AnalogTrainable": shem.AnalogTrainable(1.0, (0, 2)),
        "Attribute": shem.Attribute(),
        "Capture": shem.Capture([0, 1, 2], [0, 1, 0], noise=0),
        "Dataset": shem.Dataset(np.arange(200.0).reshape(100, 2), np.arange(100) % 2),
        "DiscreteTrainable": shem.DiscreteTrainable([1, 2]),
        "Draw": shem.Draw(np.zeros(2, np.uint32), 0),
        "EdgeType": wire,
        "Estimate": sensitivity.alone,
        "Event": shem.Event(lambda t, x, p, u: x, every=1.0),
        "Fit": shem.fit(experiment, shem.Training(steps=1, batch_size=4)),
        "Flaws": shem.Flaws(),
        "Graph": graph,
        "Gumbel": shem.Gumbel(),
        "Input": shem.Input("u"),
        "Measure": shem.Measure.highest(lambda t, x, p, u: x),
        "MonteCarlo": experiment,
        "NetlistSystem": shem.NetlistSystem(FIXTURES / "released_2/netlist/divider.cir"),
        "Node": node,
        "NodeType": cell,
        "Optimizer": shem.Optimizer(),
        "Outcome": experiment.simulate(),
        "Paradigm": rules,
        "Parameters": experiment.system.parameters,
        "Run": shem.read_run(FIXTURES / "released_1/circuit/finished"),
        "Score": score,
        "Search": shem.Search(),
        "Sensitivity": sensitivity,
        "Sheet": score.sheet,
        "Solver": experiment.solver,
        "Spec": shem.Spec(max=1),
        "Study": shem.load_study("circuit", file=str(FIXTURES / "released_2/specs/specs.yaml")),
        "System": experiment.system,
        "Task": experiment.task,
        "Training": shem.Training(),
        "Yield": score.yield_at(1),
    }


@pytest.mark.parametrize(("name", "released"), entries("calls"))
def test_a_released_call_takes_the_same_arguments(name, released):
    owner, _, method = name.partition(".")
    assert method or owner in shem.__all__
    holder = getattr(shem, owner) if owner in shem.__all__ else instances()[owner]
    function = getattr(holder, method) if method else holder
    now = {key: each for key, each in inspect.signature(function).parameters.items() if key != "self"}
    by_position = [word.rstrip("=") for word in released if not word.startswith("*")]
    assert list(now)[: len(by_position)] == by_position
    assert all(now[key].kind != inspect.Parameter.KEYWORD_ONLY for key in by_position)
    assert {word.strip("*=") for word in released} <= now.keys()
    required = {key for key, each in now.items() if each.default is each.empty}
    assert required <= {word.strip("*") for word in released if not word.endswith("=")}


@pytest.mark.parametrize(("name", "released"), entries("attributes"))
def test_released_attributes_remain(name, released):
    found = instances()[name]
    assert [each for each in released if not hasattr(found, each) or inspect.ismethod(getattr(found, each))] == []


@pytest.mark.parametrize(("name", "released"), entries("tuples"))
def test_a_released_tuple_unpacks_in_the_same_order(name, released):
    found = instances()[name]
    assert all(value is getattr(found, each) for value, each in zip(found, released, strict=True))


@pytest.mark.parametrize(("name", "base"), entries("exceptions"))
def test_a_released_exception_is_caught_as_before(name, base):
    assert name in shem.__all__
    assert base in [each.__name__ for each in getattr(shem, name).__mro__]


def test_losses_halves_the_steps():
    experiment, index = decay(4), np.array([2, 0])
    k = experiment.simulate(samples=3).p["k"][index]
    for halved, steps in ((False, 4), (True, 8)):
        losses = experiment.losses(experiment.initial, index, "test", 0, halved)
        np.testing.assert_allclose(losses, (1 - k / steps) ** steps, rtol=1e-12)


@pytest.mark.parametrize("paradigm", PARADIGMS)
def test_released_config_keys_remain(command, paradigm):
    keys = [key for release in RELEASES for key in release["keys"] + release["paradigm_keys"].get(paradigm, [])]
    assert_has_keys(command(f"shem-train paradigm={paradigm} --cfg job").out, keys)


@pytest.mark.parametrize(("number", "run"), [*((1, paradigm) for paradigm in PARADIGMS), (2, "data")])
def test_released_keys_of_shem_eval_remain(command, number, run):
    """A paradigm's keys are those of the release that stored the run."""
    folder = FIXTURES / f"released_{number}" / run / "finished"
    paradigm = shem.read_run(folder).paradigm
    keys = [key for release in RELEASES for key in release["keys"] + release["eval_keys"]]
    keys += [key for release in RELEASES[:number] for key in release["paradigm_keys"].get(paradigm, [])]
    assert_has_keys(command("shem-eval", folder, "--cfg", "job").out, keys)


@pytest.mark.parametrize(("group", "options"), entries("groups"))
def test_released_groups_remain(command, group, options):
    for option in options:
        command(f"shem-train {group}={option} --cfg job")


@pytest.mark.parametrize(("name", "options"), entries("commands"))
def test_released_commands_and_their_options_remain(spawn, name, options):
    assert {name, *options} <= set(re.findall(r"[\w-]+", output_of(spawn(f"{name} --help"))))


@pytest.fixture
def stored(request, tmp_path):
    """A release's finished and interrupted run, copied to the test's folder with the files that they were made from."""
    shutil.copytree(FIXTURES / request.param, tmp_path, dirs_exist_ok=True)
    finished, interrupted = shem.read_run(tmp_path / "finished"), shem.read_run(tmp_path / "interrupted")
    assert (finished.status, interrupted.status) == ("finished", "interrupted")
    return finished, interrupted


@pytest.mark.parametrize("stored", RUNS, indirect=True)
def test_a_released_run_is_reported_and_exported(spawn, tmp_path, stored):
    shown = output_of(spawn("shem-report finished interrupted -o page.html"), expect=1)  # for the unfinished job
    assert "error:" not in shown.lower()
    assert "was interrupted" in (tmp_path / "page.html").read_text(encoding="utf-8")
    output_of(spawn("shem-report finished --output table.csv"))
    assert len((tmp_path / "table.csv").read_text(encoding="utf-8").splitlines()) > 1

    for run in stored:
        for kind in ("json", "csv", "spice"):
            output_of(spawn(f"shem-export {run.status} --format {kind} -o {run.status}.{kind}"))
        written = tmp_path / run.status
        design = json.loads(written.with_suffix(".json").read_text())
        assert design == {name: value.tolist() for name, value in run.design.items()}
        rows = csv.DictReader(written.with_suffix(".csv").read_text(encoding="utf-8-sig").splitlines())
        assert [float(row["value"]) for row in rows] == [each for value in design.values() for each in np.ravel(value)]
        assert ".end" in written.with_suffix(".spice").read_text(encoding="utf-8").lower()


@pytest.mark.parametrize("stored", RUNS, indirect=True)
def test_a_released_run_is_scored_and_resumed(command, stored):
    finished, interrupted = stored
    close = {"rtol": 2e-3, "atol": 1e-6}  # adaptive steps agree only to their tolerance

    def assert_same(found, expected, path):
        if isinstance(expected, dict):
            for key, each in expected.items():
                assert_same(found[key], each, f"{path}/{key}")
        elif np.asarray(expected).dtype.kind == "f":
            np.testing.assert_allclose(found, expected, **close, err_msg=path)
        else:
            np.testing.assert_equal(found, expected, err_msg=path)

    command("shem-eval finished eval.rank=false test.check_step=false hydra.run.dir=again")
    again, expected = shem.read_run("again").get("test/final"), finished.get("test/final")
    parts = ("samples", "metrics", "yield", "specs", "corners", "trims")
    assert_same(again, {part: expected[part] for part in parts if part in expected}, "test/final")

    command("shem-train resume=interrupted")
    resumed = shem.read_run("interrupted")
    assert resumed.status == "finished"
    assert resumed.get("checkpoint/starts/0/losses")[:3].tolist() == interrupted.get("train/loss").tolist()
    np.testing.assert_allclose(resumed.get("train/loss"), finished.get("train/loss"), **close)
    for name, value in finished.design.items():
        np.testing.assert_allclose(resumed.design[name], value, rtol=2e-3, atol=1e-3 * abs(value).max())


def test_a_trainable_keeps_the_released_name_for_whether_its_gradient_is_exact():
    analog, discrete = shem.AnalogTrainable(1, (0, 2)), shem.DiscreteTrainable([1, 2])
    assert (analog.has_slope(True), discrete.has_slope(False), discrete.has_slope(True)) == (True, True, False)
