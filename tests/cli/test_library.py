import re
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pytest

import shem
from shem.report.export import export
from shem.report.page import render
from shem.report.runs import collect
from shem.report.setting import settings
from shem.train.trainer import Trainer

GOALS = np.linspace(0.4, 0.6, 5000)
TRAINING = shem.Training(steps=6, batch_size=32, check_gradient=False)
OPTIMIZER = shem.Optimizer("adam", np.float64(0.05))


def model(leak=1.0, bounds=(0, 2), goals=GOALS, **arguments):
    system = shem.System(
        {"g": shem.mismatch(shem.AnalogTrainable(0.1, bounds), 0.1)},
        lambda t, x, p, u: p["g"] - leak * x,
        0.0,
        readout=1.0,
    )
    task = shem.Task(lambda y, p, u: (y - u) ** 2, lambda draw: jnp.asarray(goals)[draw.integers(len(goals))])
    return shem.MonteCarlo(system, task, shem.Solver("heun", 16), **arguments)


@pytest.fixture(autouse=True)
def no_pictures(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    if "as_the_command" not in request.node.name:
        monkeypatch.setattr("shem.runs.job.session.Session._draw", lambda *_: {})


@pytest.mark.long
def test_it_trains_and_stores_as_the_command_does(command, tiny, same, capsys):
    study = shem.load_study("circuit", file="tiny.yaml")
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("heun", 32))
    training = shem.Training(6, 32, validation_samples=64, select="auto")
    optimizer = shem.Optimizer("adam", 0.05, "cosine", relative=True)
    run = shem.run(experiment, "script", training, optimizer, 64, spec=0.1, label="mine")
    out = capsys.readouterr().out
    assert "step 6/6" in out and "test loss" in out
    command(f"shem-train {tiny} test.spec=0.1 test.check_step=true hydra.run.dir=command")
    same("command", "script")
    np.testing.assert_equal(run.tree, shem.read_run("script").tree)
    assert "halved_step_loss" in run.get("checks") and run.get("pictures")

    runs, problems = collect(["script"])
    assert not problems and "python: mine" in render(runs, [])
    assert '"g"' in export(run, "json")
    with pytest.raises(shem.ShemError, match="holds no model"):
        export(run, "spice")
    for line in ("shem-eval script", "shem-train resume=script"):
        assert "calling shem.run again" in command(line, expect=1).err
    command(f"shem-train {tiny} design=script train.steps=0 hydra.run.dir=onward")
    np.testing.assert_equal(shem.read_run("onward").design, run.design)
    with pytest.raises(shem.ShemError, match="run of a command"):
        shem.run(experiment, "command")


def test_ctrl_c_saves_a_checkpoint_and_the_next_call_continues(monkeypatch, same, capsys):
    experiment, advance, heard = model(), Trainer.advance, []

    def disturbed(trainer):
        advance(trainer)
        if trainer.state.step == 2:
            signal.raise_signal(signal.SIGTERM)
        if trainer.state.step == 3:
            heard.append(shem.read_run("broken").get("checkpoint/step"))
            signal.raise_signal(signal.SIGINT)

    with ThreadPoolExecutor() as threads:  # where no signal can be caught
        threads.submit(shem.run, experiment, "whole", TRAINING, OPTIMIZER, 32, quiet=True).result()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(Trainer, "advance", disturbed)
    own = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: lambda *_: heard.append("SIGTERM")}
    before = {number: signal.signal(number, handler) for number, handler in own.items()}
    with pytest.raises(KeyboardInterrupt):
        shem.run(experiment, "broken", TRAINING, OPTIMIZER, 32)
    assert {number: signal.signal(number, handler) for number, handler in before.items()} == own
    assert (shem.read_run("broken").status, heard) == ("interrupted", ["SIGTERM", 2])
    assert "Call shem.run on broken again" in capsys.readouterr().err
    shem.run(model(), "broken")
    same("whole", "broken")


@pytest.mark.long
def test_a_folder_is_never_continued_under_another_model_or_setting():
    experiment, one_changed = model(), np.where(np.arange(len(GOALS)) == 77, 0.9, GOALS)
    shem.run(experiment, "runs/first", TRAINING, OPTIMIZER, 32)
    stored = Path("runs/first/results.h5").read_bytes()
    for other, arguments, message in [
        (model(leak=1.001), {}, "the system or the task"),
        (model(bounds=(0, 3)), {}, "bounds"),
        (model(goals=one_changed), {}, "the task's data"),
        (experiment.replace(seed=1), {}, "has seed=0"),
        (experiment.replace(flaws=shem.Flaws(2.0)), {}, "mismatch.scale=1.0"),
        (experiment, {"samples": 64}, "test.samples=32"),
        (experiment, {"optimizer": shem.Optimizer()}, "learning_rate=0.05"),
        (experiment, {"design": {"g": 0.2}}, "another design"),
        (experiment, {"training": replace(TRAINING, steps=5)}, "only be raised"),
        (experiment, {"training": OPTIMIZER}, "training must be a shem.Training"),
        (experiment, {"samples": "many"}, "must be a whole number"),
    ]:
        with pytest.raises(shem.ShemError, match=message):
            shem.run(other, "runs/first", **arguments)
    first = shem.run(experiment, "runs/first", TRAINING, OPTIMIZER, 32)
    assert Path("runs/first/results.h5").read_bytes() == stored

    shem.run(experiment.replace(seed=1), "runs/second", TRAINING, OPTIMIZER, 32)
    shem.run(model(leak=1.001), "runs/third", TRAINING, OPTIMIZER, 32)
    assert [len(setting.runs) for setting in settings(collect(["runs"])[0])] == [2, 1]
    longer = shem.run(experiment, "runs/first", replace(TRAINING, steps=8))
    assert (len(longer.get("train/loss")), longer.get("train/loss")[:6].tolist()) == (8, list(first.get("train/loss")))


def test_specs_corners_and_age_are_stored_and_cannot_change():
    def chips(limit=0.6, hot=2.0, age=100.0):
        g = shem.aging(shem.mismatch(shem.AnalogTrainable(0.1, (0, 2)), 0.1), 0.05)
        system = shem.System({"g": g, "leak": 1.0}, lambda t, x, p, u: p["g"] - p["leak"] * x, 0.0, readout=1.0)
        specs, corners = {"end": shem.Spec(0.4, limit)}, {"cold": {}, "hot": {"leak": hot}}
        task = shem.Task(measures={"end": lambda y, p, u: y}, specs=specs, corners=corners)
        return shem.MonteCarlo(system, task, shem.Solver("euler", 4), flaws=shem.Flaws(age=age))

    with warnings.catch_warnings(action="ignore", category=shem.ShemWarning):  # of the coarse step, and the yield
        run = shem.run(chips(), "run", shem.Training(0), samples=32, quiet=True)
    assert (run.config["nonideality"]["age"], run.get("test/final/corners/hot/yield")) == (100, 0)
    # Every chip fails, so the loss shows none of these.
    for change, message in [({"limit": 0.7}, "end.max=0.6"), ({"age": 1}, "age=100"), ({"hot": 3.0}, "the system")]:
        with pytest.raises(shem.ShemError, match=message):
            shem.run(chips(**change), "run")


@pytest.mark.long
def test_warnings_are_pythons_own_and_are_stored():
    reckless = shem.Optimizer("adam", 1.5)
    for _ in range(2):  # the second call only reads the run
        with pytest.warns(shem.ShemWarning, match="made the design worse") as heard:
            run = shem.run(model(), "run", shem.Training(1, 32), reckless, 32, design={"g": 0.7}, quiet=True)
        assert heard[0].filename == __file__
    assert "made the design worse" in run.get("warnings")


@pytest.mark.long
def test_it_needs_no_hydra():
    code = "import sys, shem; shem.run; sys.exit('hydra' in sys.modules or 'omegaconf' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.ngspice
@pytest.mark.parametrize("load", ["1k", "{agauss(1k, 10, 1)}"])
def test_a_run_continues_under_another_version_of_ngspice(command, load):
    def age(folder):
        with h5py.File(f"{folder}/results.h5", "r+") as file:
            file.attrs["ngspice_version"] = "17"
            if "agauss" in load and folder == "command":  # as when ngspice drew the random functions
                del file["sources/netlist draws"]
            if "sources/results" in file:
                file["sources/results"][...] *= 1.01

    Path("r.cir").write_text(f"Divider\nV1 in 0 1\nR1 in out 2k\nR2 out 0 {load}\n.dc V1 0 1 0.5\n.end\n")
    Path("r.yaml").write_text("netlist: r.cir\nparameters: {R1: {bounds: [100, 10k]}}\nloss: (v(out) - 0.5)**2")
    small = "train.batch_size=2 train.select=last test.samples=4 test.check_step=false"
    command(f"shem-train paradigm=circuit paradigm.file=r.yaml train.steps=1 {small} hydra.run.dir=command")
    age("command")
    command("shem-train resume=command train.steps=2")

    study = shem.load_study("circuit", file="r.yaml")
    experiment = shem.MonteCarlo(study.system, study.task)
    with warnings.catch_warnings(action="ignore", category=shem.ShemWarning):
        shem.run(experiment, "script", shem.Training(1, 2), samples=4, quiet=True)
        age("script")
        assert "would go unnoticed" in shem.run(experiment, "script", shem.Training(2, 2), quiet=True).get("warnings")
        for run in map(shem.read_run, ("command", "script")):
            warned = re.search(r"under ngspice 17, .* may now give other chips", run.get("warnings"))
            assert (len(run.get("train/loss")), bool(warned)) == (2, "agauss" in load and run.folder.name == "command")
        assert "ngspice" not in shem.run(experiment, "script", shem.Training(3, 2), quiet=True).get("warnings")
