"""Labelled data: rows that never mix, a test that covers each of its own, and runs that outlive their files."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shem
from shem.files import stored
from shem.model.data.splits import Examples, split_rows
from shem.model.draws import Draw

NET = """
readout: 1
data: {file: rows.csv, label: kind}
parameters:
  W: {shape: [classes, len(features)], init: 0, bounds: [-1, 1]}
states:
  v: {shape: [classes], drift: W @ features}
loss: cross_entropy(v, label)
measures:
  accuracy: argmax(v) == label
  row: features[0]
defaults: {solver: {name: euler, steps: 1}, train: {steps: 9}}
"""


def write(path, numbers, kinds=("cat", "dog", "eel")):
    path.write_text("number,kind,size\n" + "".join(f"{n},{kinds[n % 3]},{n % 3 - 1}\n" for n in numbers))


@given(st.integers(20, 3000), st.sets(st.sampled_from(["test", "validation"])))
def test_rows_never_mix_and_none_is_lost(count, given_too):
    def rows(first):
        return Examples(first + np.arange(count)[:, None], first + np.arange(count))

    files = {name: rows(count * place) for place, name in enumerate(["train", *sorted(given_too)])}
    splits, _, doubts = split_rows(files)
    assert not doubts
    assert sorted(np.concatenate([each.labels for each in splits.values()])) == list(range(count * len(files)))
    assert all(len(each.labels) and (each.features[:, 0] == each.labels).all() for each in splits.values())
    assert all(set(splits[name].labels) == set(files[name].labels) for name in given_too)


def test_rows_that_are_shared_are_reported():
    rows = np.random.default_rng(0).normal(size=(30, 5))
    with pytest.warns(shem.ShemWarning, match="training rows too"):
        shem.Dataset(rows, rows[:, 0], test=(rows[:9], rows[:9, 0]))
    with pytest.warns(shem.ShemWarning, match="too few"):
        assert shem.Dataset(rows[:4], rows[:4, 0]).test_rows == 4


def test_each_split_draws_its_own_rows():
    data = shem.Dataset(np.arange(50.0)[:, None], np.arange(50))
    task = data.task(lambda y, p, u: y, sample=lambda draw: {"more": draw.index})
    for split, rows in data.splits.items():
        u = jax.jit(jax.vmap(lambda n, split=split: task.sample(Draw(np.zeros(2, np.uint32), n, split))))(
            np.arange(600)
        )
        assert set(u["label"].tolist()) == set(rows.labels.tolist())
    assert task.test_rows == 10


@pytest.mark.long
def test_a_run_covers_each_test_row_and_outlives_its_files(command, tmp_path, monkeypatch):
    (tmp_path / "net.yaml").write_text(NET)
    write(tmp_path / "mine.csv", range(90))
    write(tmp_path / "test.csv", range(100, 130))
    line = (
        "shem-train paradigm=circuit paradigm.file=net.yaml paradigm.data=mine.csv paradigm.test_data=test.csv "
        "train.steps=2 train.select=last train.check_gradient=false test.samples=100 "
        "test.pictures=false test.check_step=false"
    )
    assert "validate it and 30 test it" in command(f"{line} hydra.run.dir=small").out
    config = shem.read_run("small").config
    assert (config["solver"]["name"], config["solver"]["steps"], config["train"]["steps"]) == ("euler", 1, 2)
    start = shem.read_run("small").get("test/initial/metrics")
    np.testing.assert_array_equal(np.sort(start["row"]["samples"]), np.repeat(range(100, 130), 4))
    # Each row is used four times, which tells no more of the accuracy on new rows than once.
    assert (start["accuracy"]["value"], start["accuracy"]["stderr"]) == pytest.approx(
        (1 / 3, (2 / 9 / 29) ** 0.5), rel=0.03
    )

    monkeypatch.setattr(stored, "MAX_COPY_BYTES", 100)
    command(f"{line} hydra.run.dir=large")
    assert set(shem.read_run("large").tree["sources"]) == {"circuit"}
    write(tmp_path / "mine.csv", range(91))
    assert "have changed" in command("shem-train resume=large train.steps=3", expect=1).err

    (tmp_path / "net.yaml").write_text("edited")
    (tmp_path / "mine.csv").unlink()
    write(tmp_path / "other.csv", range(200, 230))
    command("shem-eval small paradigm.test_data=other.csv eval.rank=false hydra.run.dir=other")
    assert shem.read_run("other").get("test/final/metrics/row/value") == pytest.approx(214.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("label: kind", "label: kinb", "Did you mean 'kind'"),
        ("[classes], drift: W @ features", "[2]", r"'label' can be 2: 'v' has the shape \(2,\)"),
        ("len(features)", "3", r"'W' has the shape \(3, 3\) and 'features' has the shape \(2,\)"),
        ("file: rows.csv", "test: rows.csv", "needs a file"),
        ("file: rows.csv", "file: rows.csv, test: rows.csv", "call it train"),
    ],
)
def test_mistakes(read, tmp_path, old, new, message):
    write(tmp_path / "rows.csv", range(30))
    with pytest.raises(shem.ShemError, match=f"net.yaml.*{message}"):
        read(NET.replace(old, new))


@pytest.mark.long
def test_the_crossbar_reads_real_digits(example, data_dir, trained, tmp_path):
    rows = np.loadtxt(data_dir / "digits.csv.gz", delimiter=",")
    held = np.arange(len(rows)) % 5 == 0
    for name, part in (("train", rows[~held]), ("test", rows[held])):
        np.savetxt(tmp_path / f"{name}.csv", part, "%d", ",")
    experiment = example("crossbar", data=str(tmp_path / "train.csv"), test_data=str(tmp_path / "test.csv"))
    design = trained(experiment).design
    assert np.isin(design["G"], experiment.system.parameters.trainables["G"].levels).all()
    assert experiment.test(design, 3600).chips.measures["accuracy"].mean() > 0.94


def test_the_label_can_be_named_by_a_key(read, tmp_path):
    (tmp_path / "rows.csv").write_text("".join(f"{n % 3},{n},0\n" for n in range(30)))
    text = NET.replace("label: kind", "label: last")
    assert "has the label 0" in read(text).warnings[0]
    assert read(text, label="first").shapes["v"] == (3,)
