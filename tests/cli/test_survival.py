import errno
import os
import random
import shutil
import signal
import time
from pathlib import Path

import h5py
import pytest

import shem
from shem.runs.store.folder import RunFolder

EVERYTHING = (
    "train.steps=9 train.starts=3 train.halve_every=3 train.select=best train.validate_every=2 "
    "train.checkpoint_every=4 optimizer.schedule=cosine train.search.rounds=2 train.search.samples=32"
)
SMALL = (
    "train.batch_size=4 train.validation_samples=4 test.samples=4 test.check_step=false test.review=false "
    "test.pictures=false"
)
PARADIGMS = {
    "cnn": f"paradigm.height=3 paradigm.width=3 optimizer=rmsprop {SMALL}",
    "obc": f"paradigm=obc paradigm.init=random solver.steps=5 {SMALL}",
    "tln": f"paradigm=tln paradigm.branches=3 paradigm.sections=1 train.objective=cvar train.cvar_level=0.5 {SMALL}",
}


@pytest.mark.parametrize("paradigm", [*(pytest.param(name, marks=pytest.mark.long) for name in PARADIGMS), "circuit"])
def test_resuming_is_bit_for_bit(command, tiny, same, interrupt_after, paradigm):
    line = f"shem-train {PARADIGMS.get(paradigm, tiny)} {EVERYTHING}"
    command(f"{line} hydra.run.dir=whole")
    interrupt_after(5)
    assert "shem-train resume=" in command(f"{line} hydra.run.dir=broken", expect=143).err
    assert (shem.read_run("broken").status, len(shem.read_run("broken").get("train/loss"))) == ("interrupted", 5)
    shutil.move("broken", "moved")
    if paradigm == "circuit":  # once more, in the search
        Path("tiny.yaml").write_text("edited")
        interrupt_after(5, signal.SIGINT)
        command("shem-train resume=moved", expect=130)
    command("shem-train resume=moved")
    same("whole", "moved")
    assert not Path("outputs").exists()


def test_more_steps_and_what_resuming_refuses(command, tiny, same):
    line = f"shem-train {tiny} optimizer.schedule=constant train.gumbel.end=2 train.select=best train.validate_every=4"
    command(f"{line} train.steps=10 hydra.run.dir=long")
    command(f"{line} hydra.run.dir=run")
    before, goal = Path("run/results.h5").read_bytes(), Path("goal.csv").read_text()
    assert "finished already" in command("shem-train resume=run").out
    assert "already holds" in command(f"{line} hydra.run.dir=run", expect=1).err
    assert "has seed=0" in command("shem-train resume=run seed=1", expect=1).err
    assert "has seed=0" in command(f"{line} seed=1 resume=auto hydra.run.dir=run", expect=1).err
    assert "only be raised" in command("shem-train resume=run train.steps=2", expect=1).err
    Path("goal.csv").write_text(goal.replace("0.75", "0.8"))
    assert "goal.csv have changed" in command("shem-train resume=run train.steps=10", expect=1).err
    assert Path("run/results.h5").read_bytes() == before
    Path("goal.csv").write_text(goal)
    command("shem-train resume=run train.steps=10")
    same("long", "run")


@pytest.mark.long
def test_kill_9_at_random_moments(spawn, command, tiny, same):
    line, chance = f"shem-train {tiny} train.steps=120 train.checkpoint_every=1 resume=auto", random.Random(0)
    command(f"{line} train.checkpoint_every=100 hydra.run.dir=whole")
    steps = [0]
    for _ in range(3):
        process = spawn(f"{line} hydra.run.dir=killed")
        assert any(line.startswith("step") for line in process.stdout)
        time.sleep(chance.uniform(0, 0.1))
        process.kill()
        process.wait()
        with h5py.File("killed/results.h5") as file:
            steps.append(len(file["train/loss"]))
            assert steps[-2] < steps[-1] == file["checkpoint/step"][()]
    command(f"{line} train.checkpoint_every=100 hydra.run.dir=killed")
    same("whole", "killed")
    assert [path.name for path in Path("killed").iterdir()] == ["results.h5"]


def test_a_full_disk_leaves_the_last_checkpoint(command, tiny, monkeypatch):
    room = iter(range(3))

    def sync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    assert "No space left" in command(f"shem-train {tiny} train.checkpoint_every=2 hydra.run.dir=run", expect=1).err
    assert shem.read_run("run").get("checkpoint/step") == 4
    assert [path.name for path in Path("run").iterdir()] == ["results.h5"]


@pytest.mark.parametrize("locks", [True, False])
def test_two_writers_never_share_a_folder(tmp_path, monkeypatch, locks):
    if not locks:
        monkeypatch.setattr(RunFolder, "_try_lock", lambda self: False)
    long = {"config": f"owner: {'first' * 20_000}"}  # past the size of an HDF5 attribute
    with RunFolder(tmp_path) as first:
        with pytest.raises(shem.ShemError, match=r"[Aa]nother run"), RunFolder(tmp_path) as second:
            first.save("running", "cnn", long)
            second.save("running", "cnn", {"config": "owner: second"})
        first.save("finished", "cnn", long)
    assert shem.read_run(tmp_path).config["owner"].startswith("first")


def test_a_stored_version_1_run_opens_resumes_and_is_scored(command):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/version_1", "old")
    old = shem.read_run("old")
    assert (old.status, len(old.get("train/loss")), set(old.design)) == ("finished", 6, {"g", "k"})
    command("shem-eval old hydra.run.dir=again")
    assert shem.read_run("again").get("test/final/samples") == pytest.approx(old.get("test/final/samples"), rel=1e-9)
    command("shem-train resume=old train.steps=8")
    assert shem.read_run("old").get("train/loss")[:6].tolist() == old.get("train/loss").tolist()
    with h5py.File("old/results.h5", "r+") as file:
        file.attrs["format_version"] = 2
    for line in ("shem-eval old", "shem-train resume=old", "shem-train design=old"):
        assert "results.h5 has format_version 2" in command(line, expect=1).err
