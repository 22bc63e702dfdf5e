import dataclasses
import os
import pty
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import yaml

import shem
from shem.cli.overrides import mend
from shem.paradigms import registry
from shem.runs.config import Config
from shem.runs.typed_settings import build

MISTAKES = [
    ("train.stpes=3", "Did you mean 'train.steps'"),
    ("+train.stpes=3", "Did you mean 'train.steps'"),
    ("learning_rate=1", "Did you mean 'optimizer.learning_rate'"),
    ("paradigm.bits=2", "no config key with paradigm=cnn"),
    ("solver=rk5", "solver must be one of"),
    ("experiment=best", "cnn_best"),
    ("train.steps=-1", "train.steps must be at least 0"),
    ("train.steps=many", "train.steps must be a whole number"),
    ("train.batch_size=1e12", "train.batch_size must be at least 1 and at most"),
    ("optimizer.learning_rate=nan", "optimizer.learning_rate must be a finite"),
    ("nonideality.mismatch.rstd=-.5", "rstd must be at least 0, but it is -0.5"),
    ("paradigm=obc paradigm.bits=9", "paradigm.bits must be at least 1 and at most 8"),
    ("precision=float16", "float32, float64"),
    ("paradigm.data=nowhere.mat", "nowhere.mat does not exist"),
    ("design=nowhere.json", "nowhere.json does not exist"),
    ("resume=nowhere", "nowhere does not exist"),
    ("solver=laplace", "works with euler, heun, rk4, tsit5, stiff"),
    ("paradigm=tln nonideality=mismatch_noise", "choose a solver from euler, heun, rk4"),
    ("paradigm=tln gradient=adjoint", "backprop, checkpoint, forward"),
    ("solver=tsit5 solver.rtol=1e-9", "precision=float64"),
    ("paradigm=circuit", "paradigm.file must name"),
    ("paradigm=circuit paradigm.file=bad.yaml", "bad.yaml: states.v.drift uses the unknown name 'w'"),
    ("paradigm=circuit paradigm.file=bad.yaml nonideality.mismatch.rstd=0.1", "nonideality.mismatch.scale"),
    ("seed=1,2", "--multirun"),
    ("seed=${nothing}", "nothing"),
    ("steps", "KEY=VALUE"),
]


@pytest.mark.parametrize(("line", "message"), MISTAKES)
def test_a_mistake_gets_a_few_lines_and_leaves_no_results(command, tmp_path, line, message):
    (tmp_path / "bad.yaml").write_text("readout: 1\nstates: {v: {drift: w}}\nloss: v\n")
    err = command(f"shem-train {line}", expect=1).err
    assert message in err
    assert len(err.splitlines()) <= 5
    assert not list(tmp_path.glob("**/results.h5"))


def test_help_and_mistakes_do_not_load_jax(tmp_path):
    script = """if True:
        import sys
        from shem.cli.train import main
        for line in ("--help", "--cfg job", "train.steps=-1", "paradigm=tln nonideality=noise", "paradigm.data=x.npy"):
            sys.argv[1:] = line.split()
            try:
                main()
            except SystemExit as end:
                print("status", end.code, "jax" in sys.modules)
        """
    out = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True).stdout
    assert [line for line in out.splitlines() if line.startswith("status")] == ["status 0 False"] * 2 + [
        "status 1 False"
    ] * 3


def test_the_yaml_defaults_are_the_librarys_and_every_experiment_is_valid(command):
    folder = Path(__file__).parents[2] / "configs"
    written = yaml.safe_load((folder / "config.yaml").read_text())
    defaults = dataclasses.asdict(Config({"name": "cnn"}))
    assert written["optimizer"] == {field.name: field.default for field in dataclasses.fields(shem.Optimizer)}
    for key in written.keys() - {"defaults", "hydra", "default_steps", "optimizer"}:
        assert written[key] == defaults[key], key
    for name in set(registry.names()) - {"circuit"}:
        config = build(Config, yaml.safe_load(command(f"shem-train paradigm={name} --cfg job").out))
        assert config.options == registry.part(name, "options").Options()
    for path in folder.glob("experiment/*.yaml"):
        assert (
            build(Config, yaml.safe_load(command(f"shem-train experiment={path.stem} --cfg job").out)).label
            == path.stem
        )


@pytest.mark.parametrize(
    ("typed", "multirun", "mended"),
    [
        ("paradigm.data=données/scan (1).npy", False, "paradigm.data='données/scan (1).npy'"),
        ("paradigm.data=é.npy,caltech", True, "paradigm.data='é.npy','caltech'"),
        ("design=007", False, "design='007'"),
        ("design=it's", False, r"design='it\'s'"),
        ("train.freeze=[],[C[0],A[1,2],z,'L[0]']", True, "train.freeze=[],['C[0]','A[1,2]',z,'L[0]']"),
        ("seed=range(3)", True, "seed=range(3)"),
    ],
)
def test_values_that_hydra_would_reject_are_quoted(typed, multirun, mended):
    assert mend(typed, multirun) == mended


def test_results_follow_the_contract_and_the_seed(command, tiny, same):
    out = command(f"shem-train {tiny} test.spec=0.1 hydra.run.dir=a").out
    command(f"shem-train {tiny} test.spec=0.1 hydra.run.dir=b")
    command(f"shem-train {tiny} seed=1 design=a train.steps=0 hydra.run.dir=c")
    assert all(words in out for words in ("step 1/6: loss", "test loss", "yield"))
    same("a", "b")
    with h5py.File("a/results.h5") as a, h5py.File("c/results.h5") as c:
        assert [a.attrs[key] for key in ("format_version", "status", "paradigm")] == [1, "finished", "circuit"]
        assert a.attrs["jax_version"] == jax.__version__
        assert yaml.safe_load(a["config"][()])["train"]["steps"] == len(a["train/loss"]) == len(a["train/step_seconds"])
        samples, final = a["test/final/samples"][()], a["test/final"]
        assert (final["loss"][()], final["yield"][()]) == (samples.mean(), (samples <= 0.1).mean())
        assert (a["initial/g"][()], c["design/g"][()], len(c["train/loss"])) == (0.1, a["design/g"][()], 0)
        assert not np.isin(c["test/final/samples"], samples).any()
    assert sorted(path.name for path in Path("a").iterdir()) == ["results.h5"]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ('{"g": 5}', "within the bounds"),
        ('{"k": 1.5}', "levels"),
        ('{"gg": 1}', "Did you mean 'g'"),
        ('{"g": [1, 1]}', "shape"),
    ],
)
def test_a_design_that_cannot_be_built_is_refused(command, tiny, tmp_path, design, message):
    (tmp_path / "design.json").write_text(design)
    assert message in command(f"shem-train {tiny} design=design.json hydra.run.dir=run", expect=1).err
    assert not Path("run/results.h5").exists()


def test_a_coarse_step_is_warned_of_and_a_fine_one_is_not(command, tiny):
    line = f"shem-train {tiny} train.steps=0 test.check_step=true"
    assert "Raise solver.steps (now 4)" in command(f"{line} solver.steps=4 hydra.run.dir=coarse").err
    assert "Halving" in shem.read_run("coarse").get("warnings")
    assert not command(line).err


def test_a_diverging_run_fails_and_keeps_its_checkpoint(command, tmp_path):
    (tmp_path / "up.yaml").write_text(
        "readout: 1\nparameters: {g: {init: 0.5, bounds: [0, 4]}}\n"
        "states: {v: {initial: 1, drift: g * v**2}}\nloss: -v\n"
    )
    err = command("shem-train paradigm=circuit paradigm.file=up.yaml solver=rk4 hydra.run.dir=run", expect=1).err
    run = shem.read_run("run")
    assert "128 of 128 samples failed" in err
    assert run.status == "failed"
    assert run.get("error") in err
    assert len(run.get("train/loss")) > 2
    assert np.isfinite([*run.get("train/loss"), run.design["g"]]).all()


def test_an_unstable_chip_that_stays_finite_is_never_averaged_silently(command, tmp_path):
    # The loss exp(-40 g) has a median of exp(-40), and is a million times that where g < 0.655: on 12.5% of chips.
    (tmp_path / "decay.yaml").write_text(
        "readout: 20\nparameters: {g: {value: 1, mismatch: 0.3}, a: {init: 1, bounds: [1, 2]}}\n"
        "states: {v: {initial: a, drift: -g * v}}\nloss: v**2\n"
    )
    line = "shem-train paradigm=circuit paradigm.file=decay.yaml solver=rk4 solver.steps=100 test.pictures=false"
    err = command(
        f"{line} seed=1 train.select=last train.steps=100 train.batch_size=1 test.samples=4000 hydra.run.dir=run"
    ).err
    warnings = shem.read_run("run").get("warnings").splitlines()
    assert "training steps the loss was over a million times" in warnings[0]
    assert "of 4000 test samples of the final design have over a million" in warnings[2]
    assert int(warnings[2].split()[0]) == pytest.approx(500, abs=80)
    assert "prefer the yield" in err
    assert not command(f"{line} train.steps=0 nonideality.mismatch.scale=0.1").err


def test_an_adaptive_solvers_program_is_kept_in_the_cache(spawn, tmp_path):
    (tmp_path / "decay.yaml").write_text("readout: 1\nstates: {v: {initial: 1, drift: -v}}\nloss: v")
    environment = {key: value for key, value in os.environ.items() if key != "EQX_ON_ERROR"}
    line = "shem-train paradigm=circuit paradigm.file=decay.yaml test.pictures=false test.check_step=false"
    process = spawn(f"{line} hydra.run.dir=run", env=environment | {"SHEM_CACHE_DIR": str(tmp_path)})
    assert "Results are in" in process.communicate()[0]
    run = shem.read_run(tmp_path / "run")
    assert (run.get("solver/name"), run.get("test/final/loss")) == ("tsit5", pytest.approx(np.exp(-1), rel=1e-4))
    assert list(tmp_path.glob("compiled/*on_device*"))


def test_an_error_in_the_users_python_is_given_with_its_line(command, tmp_path):
    (tmp_path / "own.py").write_text(
        "import shem\nsystem = shem.System({}, lambda t, x, p, u: -x, 1.0, 1.0)\n"
        "task = shem.Task(lambda y, p, u: p['R'])\n"
    )
    err = command("shem-train paradigm=circuit paradigm.file=own.py solver=heun solver.steps=2", expect=1).err
    assert "own.py, line 3: KeyError: 'R'" in err


def test_the_users_own_group_and_a_progress_bar_in_a_terminal(spawn, tiny, tmp_path):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/own.yaml").write_text("# @package _global_\nseed: 7\n")
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    process = spawn(
        f"shem-train --config-dir mine experiment=own {tiny} hydra.run.dir=run", stdout=theirs, env=environment
    )
    shown = b""
    while b"Results are in" not in shown and b"error" not in shown.lower():
        shown += os.read(ours, 4096)
    assert process.wait() == 0
    assert "━".encode() in shown
    assert b"step 1/6" not in shown
    assert shem.read_run(tmp_path / "run").config["seed"] == 7
