import os
import shlex
import signal
import time
from pathlib import Path

import pytest

import shem

# Job 1 is killed each time that it starts, once job 0 has a checkpoint.
MODEL = """
import os, time
from pathlib import Path
from hydra.core.hydra_config import HydraConfig
import shem
from shem.train.trainer import Trainer

hydra, advance = HydraConfig.get(), Trainer.advance

def linger(trainer):
    if trainer.state.step == 2 and not Path("halfway").exists():
        Path("halfway").touch()
        time.sleep(200 if "joblib" in hydra.launcher._target_ else 0)
    advance(trainer)

Trainer.advance = linger
while hydra.job.num == 1 and Path("deadly").exists():
    if Path("halfway").exists():
        os.kill(os.getpid(), 9)
    time.sleep(0.05)

system = shem.System({"g": shem.AnalogTrainable(0.5, (0, 2))}, lambda t, x, p, u: p["g"], 0.0, readout=1.0)
task = shem.Task(lambda y, p, u: (y - 1) ** 2)
"""
SWEEP = (
    "shem-train -m paradigm=circuit paradigm.file=model.py solver=euler solver.steps=1 train.steps=4 "
    "train.checkpoint_every=1 train.check_gradient=false test.samples=4 test.pictures=false test.check_step=false "
    "devices=1 hydra.sweep.dir=sweep"
)
JOBLIB = "hydra/launcher=joblib hydra.launcher.n_jobs=2"
SEARCH = "hydra/sweeper=optuna hydra.sweeper.n_trials=3 hydra.sweeper.sampler.n_startup_trials=2"


@pytest.mark.parametrize(
    ("plugin", "words"),
    [
        ("joblib_launcher", f"{JOBLIB} seed=0,1,2"),
        pytest.param("submitit_launcher", "hydra/launcher=submitit_local seed=0,1,2", marks=pytest.mark.long),
        pytest.param(
            "optuna_sweeper", f"{JOBLIB} {SEARCH} optimizer.learning_rate=interval(0.01,0.1)", marks=pytest.mark.long
        ),
    ],
    ids=["joblib", "submitit", "optuna"],
)
def test_a_job_that_kills_its_process_costs_no_other(spawn, tmp_path, plugin, words):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}")
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "deadly").touch()
    process = spawn(f"{SWEEP} {words}")
    out = process.communicate(timeout=300)[0]
    assert (process.returncode, "Traceback" in out) == (1, False), out
    listed = out.partition("1 of 3 jobs failed:\n")[2].partition("\n")[0]
    assert listed.startswith("  job 1 (") and f"in {tmp_path / 'sweep/1'}:" in listed and "lack of memory" in listed
    assert [shem.read_run(tmp_path / "sweep" / job).status for job in "02"] == ["finished"] * 2
    if "joblib" in words:
        assert out.count("step 1/4") == 2  # job 0 has gone on from its checkpoint, and not begun again

    (tmp_path / "deadly").unlink()
    process = spawn(" ".join(shlex.split(out.rpartition("sweep with:\n")[2].partition("\n")[0])))
    out = process.communicate(timeout=300)[0]
    assert (process.returncode, "All 3 jobs finished" in out) == (0, True), out
    assert len(shem.read_run(tmp_path / "sweep/1").get("train/loss")) == 4
    assert not list(tmp_path.glob("sweep/.jobs-*"))


def test_ctrl_c_tells_that_the_jobs_go_on_in_slurms_queue(spawn, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    slurm = {
        "sbatch": "echo Submitted batch job 4711",
        "srun": "",
        "sacct": "touch asked",
        "scancel": "touch cancelled",
    }
    for name, script in slurm.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    process = spawn(
        "shem-train -m seed=0,1 hydra/launcher=submitit_slurm hydra.sweep.dir=sweep",
        env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
    )
    while not (tmp_path / "asked").exists() and process.poll() is None:
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    out = process.communicate(timeout=100)[0]
    assert (process.returncode, "Traceback" in out, (tmp_path / "cancelled").exists()) == (130, False, False), out
    assert all(
        words in out for words in ("go on in Slurm's queue", "squeue --jobs 4711`", "scancel 4711`", "resume=auto")
    )


@pytest.mark.parametrize(("rate", "jobs"), [(None, 4), (1, 4), (0.9, 2), (0, 2)])
def test_a_search_ends_at_a_batch_with_too_many_failures(command, rate, jobs):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    limit = "" if rate is None else f"hydra.sweeper.max_failure_rate={rate}"
    line = f"shem-train -m hydra/sweeper=optuna hydra.sweeper.n_trials=4 seed=-1,-2 hydra.sweep.dir=search {limit}"
    err = command(line, expect=1).err
    assert (f"{jobs} of {jobs} jobs failed" in err, "ends early" in err) == (True, jobs < 4)
    assert len(list(Path("search").glob("*/results.h5"))) == jobs
