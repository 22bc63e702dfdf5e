import errno
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import shem
from shem.runs.store import results
from shem.runs.store.folder import RunFolder

NAMES = ["p/n", "p_n", "p\0n", "p%2Fn", "p", "/", "/design", ".", "", "..", "_", "\0", "\udcff", "µ", ".\n"]


def store(folder, **tree):
    with RunFolder(folder) as writer:
        writer.save("finished", "circuit", {"config": "seed: 3", **tree})
    return folder / "results.h5"


@pytest.mark.parametrize("locking", [None, True, False])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_run_is_read_while_it_is_open_in_h5py(tmp_path, mode, locking):
    with h5py.File(store(tmp_path / "run", design={"g": 0.5}), mode, locking=locking) as file:
        assert shem.read_run(tmp_path / "run").design == {"g": file["design/g"][()]} == {"g": 0.5}
        shutil.copytree(tmp_path / "run", tmp_path / "copy")  # as a program that is killed leaves it: marked as open
    assert shem.read_run(tmp_path / "copy").config == {"seed": 3}


@pytest.mark.parametrize("number", [errno.EMFILE, errno.EIO, errno.ESTALE, errno.EACCES])
def test_a_fault_of_the_machine_is_not_called_damage(tmp_path, monkeypatch, number):
    def fail(path):
        raise OSError(number, os.strerror(number), str(path))

    store(tmp_path)
    monkeypatch.setattr(Path, "read_bytes", fail)
    with pytest.raises(shem.ShemError, match=f"results.h5 cannot be read: {os.strerror(number).lower()}"):
        shem.read_run(tmp_path)


def test_only_a_dataset_that_the_file_cannot_hold_is_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_LARGEST_DATASET", 100)
    path = store(tmp_path, samples=np.arange(1000.0))
    assert shem.read_run(path).get("samples").sum() == 499_500
    with h5py.File(path, "r+") as file:
        file.create_dataset("hollow", (10**6,), float)
    with pytest.raises(shem.ShemError, match="too large"):
        shem.read_run(path)


def test_any_name_comes_back_whole_and_ordinary_ones_stay_in_place(tmp_path):
    numbers = {name: number for number, name in enumerate(NAMES)}
    tree = {"numbers": numbers, "texts": dict.fromkeys(NAMES, "text"), "groups": dict.fromkeys(NAMES, numbers)}
    path = store(tmp_path, **tree)
    run = shem.read_run(path)
    assert run.tree == {"config": "seed: 3", **tree}
    assert list(run.get("numbers")) == NAMES
    assert [run.get(("groups", "p/n", name)) for name in NAMES] == list(range(len(NAMES)))
    with h5py.File(path) as file:
        for name in ("p_n", "p%2Fn", "p", "..", "_", "µ"):
            assert (file["numbers"][name][()], dict(file["numbers"][name].attrs)) == (numbers[name], {})


def test_unusual_names_are_resumed_and_ranked(command):
    Path("pair.yaml").write_text(
        """
        readout: 1
        parameters: {a: {init: 1, bounds: [0, 2], mismatch: {std: 0.01, common: 0.3, group: p/n}}}
        states: {v: {drift: a - 1}}
        loss: v**2
        corners: {"hot\\0": {}, "..": {}}
        """
    )
    small = "solver=euler solver.steps=1 test.samples=512 test.pictures=false test.check_step=false"
    command(f"shem-train paradigm=circuit paradigm.file=pair.yaml {small} train.steps=0 label=a/b hydra.run.dir=run")
    command("shem-train resume=run train.steps=1")
    command("shem-eval run hydra.run.dir=ranked")
    run = shem.read_run("ranked")
    assert (run.config["label"], list(run.get("test/final/corners"))) == ("a/b", ["hot\0", ".."])
    worst = next(iter(run.get("sensitivity")))
    assert "p/n" in worst
    assert run.get(("sensitivity", worst, "alone")) == pytest.approx(0.3**2, rel=0.25)
    assert "p/n" in command("shem-report ranked -o page.html").out
    assert "p/n" in Path("page.html").read_text()
