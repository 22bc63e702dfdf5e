import contextlib
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import shem
from shem.train.trainer import Trainer

pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
# Importing it closes every logging handler, which within a test would close pytest's capture.
SignalHandler = pytest.importorskip("submitit.core.job_environment").SignalHandler


def until(condition):
    deadline = time.monotonic() + 200
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def test_submitits_own_handlers_get_their_turn_after_the_checkpoint(command, tiny, monkeypatch):
    advance, saved = Trainer.advance, []

    def disturbed(trainer):
        advance(trainer)
        saved.append(shem.read_run("run").get("checkpoint/step"))
        if trainer.state.step in (2, 4):
            signal.raise_signal({2: signal.SIGTERM, 4: signal.SIGUSR2}[trainer.state.step])

    def requeue(countdown):
        saved.append(shem.read_run("run").get("checkpoint/step"))
        sys.exit(144)

    scheduler = SimpleNamespace(global_rank=0, _requeue=requeue)
    handler = SignalHandler(scheduler, None, SimpleNamespace(function=None, _timeout_min=60, _timeout_countdown=0))
    own = {signal.SIGTERM: handler.bypass, signal.SIGUSR2: handler.checkpoint_and_try_requeue}
    before = {number: signal.signal(number, each) for number, each in own.items()}
    monkeypatch.setattr(Trainer, "advance", disturbed)
    monkeypatch.setattr("shem.cli.signals._replaced", {})
    try:
        command(f"shem-train {tiny} hydra.run.dir=run", expect=144)
    finally:
        for number, each in before.items():
            signal.signal(number, each)
    assert saved == [0, 0, 2, 2, 4]


@pytest.mark.long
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
