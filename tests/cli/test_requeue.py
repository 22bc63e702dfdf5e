import contextlib
import signal
import time
from pathlib import Path

import psutil
import pytest

import shem

pytest.importorskip("hydra_plugins.hydra_submitit_launcher")


def until(condition):
    deadline = time.monotonic() + 200
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def test_submitit_requeues_a_job_which_continues_from_its_checkpoint(command, spawn, tiny):
    line = f"shem-train {tiny} optimizer.schedule=constant train.gumbel.end=2 train.checkpoint_every=1000000"
    # Under ten minutes, submitit takes each SIGUSR2 for the time limit.
    launcher = "hydra/launcher=submitit_local hydra.launcher.timeout_min=9 +hydra.launcher.max_num_timeout=1"
    process = spawn(f"{line} -m train.steps=1000000 {launcher} hydra.sweep.dir=sweep")

    def training_worker(start):
        until(
            lambda: "".join(log.read_text() for log in Path().glob("sweep/.submitit/*/*.out")).count("\nstep") >= start
        )
        return next(child for child in parent.children(True) if "submitit.core._submit" in child.cmdline())

    def saved():
        return shem.read_run("sweep/0").get("checkpoint/step")

    parent = psutil.Process(process.pid)
    try:
        first = training_worker(1)
        first.send_signal(signal.SIGTERM)  # a preemption is coming
        warned = until(saved)
        assert shem.read_run("sweep/0").status == "running"
        first.send_signal(signal.SIGUSR2)
        until(lambda: shem.read_run("sweep/0").status == "interrupted")
        requeued = saved()
        training_worker(2).send_signal(signal.SIGUSR2)
        out = process.communicate(timeout=200)[0]
    finally:
        with contextlib.suppress(psutil.Error):
            for child in parent.children(True):
                child.kill()
    assert (process.returncode, "Traceback" in out) == (128 + signal.SIGUSR2, False), out
    assert "timed-out too many times" in out and "resume=auto" in out
    assert 0 < warned <= requeued < saved()
    assert f"step {requeued + 1}/" in next(Path().glob("sweep/.submitit/*/*.out")).read_text()
    command(f"{line} train.steps={saved()} hydra.run.dir=whole")
    assert shem.read_run("sweep/0").get("train/loss").tolist() == shem.read_run("whole").get("train/loss").tolist()
