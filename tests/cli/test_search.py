import shlex
import signal
from pathlib import Path

import numpy as np
import pytest
import yaml

import shem
from shem.train.trainer import Trainer

pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")

SEARCH = "-m hydra/sweeper=optuna hydra.sweeper.n_jobs=1"
RATES = "optimizer.learning_rate=interval(-0.4,0.3)"  # those below 0 are refused


def jobs(folder):
    return [shem.read_run(path) for path in sorted(Path(folder).glob("*/results.h5"))]


def test_a_search_follows_validation_draws_and_outlives_failures(command, tiny):
    ended = command(f"shem-train {tiny} {SEARCH} hydra.sweeper.n_trials=3 {RATES} hydra.sweep.dir=whole", expect=1)
    finished = [run for run in jobs("whole") if run.status == "finished"]
    assert [run.status for run in jobs("whole")] == ["failed", "finished", "finished"]
    assert "1 of 3 jobs failed" in ended.err
    best = min(finished, key=lambda run: run.get("train/objective"))
    found = yaml.safe_load(Path("whole/optimization_results.yaml").read_text())
    assert found["best_params"] == {"optimizer.learning_rate": best.config["optimizer"]["learning_rate"]}
    assert ended.out.endswith(f"in {best.folder.absolute()}\n")
    study = shem.load_study("circuit", file="tiny.yaml")
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("heun", 32))
    assert found["best_value"] == pytest.approx(experiment.test(best.design, 64, split="validation").loss, rel=1e-9)
    assert found["best_value"] != pytest.approx(best.get("test/final/loss"), rel=1e-4)


@pytest.mark.long
def test_a_stopped_search_resumes_to_the_same_jobs(command, tiny, same, monkeypatch):
    line = f"shem-train {tiny} {SEARCH} hydra.sweeper.n_trials=5 {RATES} hydra.sweeper.sampler.n_startup_trials=2"
    command(f"{line} hydra.sweep.dir=whole", expect=1)
    advance, steps = Trainer.advance, iter(range(8, -100, -1))
    monkeypatch.setattr(Trainer, "advance", lambda t: (advance(t), next(steps) or signal.raise_signal(signal.SIGUSR2)))
    stopped = command(f"{line} hydra.sweep.dir=broken", expect=128 + signal.SIGUSR2)
    assert jobs("broken")[-1].status == "interrupted"
    command(" ".join(shlex.split(stopped.err.rpartition("sweep with:")[2])), expect=1)
    for run in jobs("whole"):
        if run.status == "finished":
            same(run.folder, Path("broken", run.folder.name))
    assert len({Path(name, "optimization_results.yaml").read_text() for name in ("whole", "broken")}) == 1


@pytest.mark.long
def test_the_objective_of_a_search_is_the_training_objective(command, tiny):
    tail = "train.objective=cvar train.cvar_level=0.75 train.steps=0"
    command(f"shem-train {tiny} {SEARCH} hydra.sweeper.n_trials=1 seed=0,0 {tail} hydra.sweep.dir=search")
    study = shem.load_study("circuit", file="tiny.yaml")
    losses = shem.MonteCarlo(study.system, study.task, shem.Solver("heun", 32)).test(None, 64, split="validation")
    assert jobs("search")[0].get("train/objective") == pytest.approx(np.sort(losses.samples)[-16:].mean())


@pytest.mark.long
def test_searches_that_cannot_work_say_why(command, tiny):
    line = f"shem-train {tiny} {SEARCH} hydra.sweeper.n_trials=2"
    assert "2 of 2 jobs failed" in command(f"{line} seed=-1,-2", expect=1).err
    assert "lower is better" in command(f"{line} {RATES} hydra.sweeper.direction=maximize", expect=1).err
    assert "'optimizer.rate' is no config key" in command(f"{line} optimizer.rate=interval(0,1)", expect=1).err
    assert "only supports discrete" in command(f"{line} {RATES} hydra/sweeper/sampler=grid", expect=1).err
    command(f"shem-train {tiny} hydra.run.dir=run")
    assert "must not choose by the test" in command(f"shem-eval run {SEARCH} seed=0,1", expect=1).err
