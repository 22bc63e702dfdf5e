import shlex
import signal
import socket
from pathlib import Path

import jax
import pytest

import shem
from shem.engines.ode.compiled import kernel


@pytest.mark.parametrize(
    "launcher", ["basic", *(pytest.param(name, marks=pytest.mark.long) for name in ("joblib", "submitit_local"))]
)
def test_launchers_agree_and_a_failing_job_stops_no_other(command, spawn, tiny, same, launcher):
    if launcher != "basic":
        pytest.importorskip(f"hydra_plugins.hydra_{launcher.partition('_')[0]}_launcher")
    command(f"shem-train {tiny} seed=1 hydra.run.dir=single")
    process = spawn(f"shem-train -m {tiny} seed=-1,1 hydra/launcher={launcher} hydra.sweep.dir=sweep")
    out = process.communicate()[0]
    assert (process.returncode, "Traceback" in out) == (1, False), out
    assert "1 of 2 jobs failed" in out
    assert "seed must be at least 0" in shem.read_run("sweep/0").get("error")
    same("single", "sweep/1")


@pytest.mark.long
def test_seeds_rates_and_strengths_compile_once_and_finished_jobs_are_skipped(command, monkeypatch):
    compiled, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *a: compiled.append(1) or compile_(*a))
    kernel._programs.clear()
    line = (
        "shem-train -m paradigm.height=6 paradigm.width=6 nonideality=mismatch_noise train.steps=1 train.batch_size=2 "
        "test.samples=2 test.check_step=false test.pictures=false hydra.sweep.dir=sweep resume=auto"
    )
    command(f"{line} hydra.sweep.dir=first")
    once = len(compiled)
    line += " seed=1,2 optimizer.learning_rate=0.5 nonideality.mismatch.rstd=0,0.2 nonideality.noise.amplitude=0.3"
    command(line)
    assert len(compiled) == once == 2
    assert len({shem.read_run(f"sweep/{job}").get("test/final/loss") for job in range(4)}) == 4
    assert command(line).out.count("finished already") == 4


def test_a_sweep_names_the_folder_that_it_wrote(command, tiny):
    out = command(f"shem-train -m {tiny} seed=1").out
    assert shem.read_run(Path(out.split()[-1], "0")).status == "finished"


@pytest.mark.long
def test_each_job_sets_its_own_precision(command, tiny):
    command(f"shem-train -m {tiny} precision=float32,float64 hydra.sweep.dir=sweep")
    single, double = (shem.read_run(f"sweep/{job}").get("test/initial/samples") for job in range(2))
    assert (single == single.astype("float32")).all()
    assert (double != double.astype("float32")).all()
    assert single == pytest.approx(double, rel=1e-4)


@pytest.mark.parametrize("launcher", ["basic", pytest.param("joblib", marks=pytest.mark.long)])
def test_sigterm_stops_a_sweep_with_a_checkpoint_and_a_command(spawn, tiny, tmp_path, launcher):
    if launcher != "basic":
        pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    process = spawn(
        f"shem-train -m {tiny} train.steps=1000000 seed=0,1,2 hydra/launcher={launcher} hydra.sweep.dir=sweep"
    )
    assert any(line.startswith("step") for line in process.stdout)
    process.send_signal(signal.SIGTERM)
    out = process.communicate()[0]
    assert (process.returncode, "Traceback" in out) == (143, False), out
    assert {"resume=auto", f"hydra.sweep.dir={tmp_path / 'sweep'}"} <= set(
        shlex.split(out.rpartition("sweep with:")[2])
    )
    runs = [shem.read_run(path) for path in tmp_path.glob("sweep/*/results.h5")]
    assert {run.status for run in runs} == {"interrupted"}
    assert max(run.get("checkpoint/step") for run in runs) > 0


@pytest.mark.long
def test_one_run_over_two_processes(command, spawn, tiny, same):
    line = f"shem-train {tiny} train.batch_size=101 test.samples=77"
    command(f"{line} hydra.run.dir=alone")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    hosts = f"distributed.coordinator=127.0.0.1:{port} distributed.processes=2 devices=1 hydra.run.dir=together"
    processes = [spawn(f"{line} {hosts} distributed.process_id={number}") for number in range(2)]
    outs = [process.communicate(timeout=200)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outs
    assert ["test loss" in out for out in outs] == [True, False]
    same("alone", "together")
    assert [path.name for path in Path("together").iterdir()] == ["results.h5"]
