"""Rounded trainables, random starts, and paradigm.set."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shem
from shem.model.parameters.space import Space
from shem.report.export import export

MATCH = """
readout: 1
parameters:
  bits: 3
  goal: [0.95, -0.4, 0.02, -2]
  w: {shape: [4], levels: {from: -1, to: 1, count: 2**bits - 1}, mismatch: 0.01}
  gain: {init: 1, bounds: [1, 1.001]}
states:
  v: {shape: [4], drift: gain * w}
loss: sum((v - goal)**2)
"""
BEST = np.array([1, -1 / 3, 0, -1])
EULER = shem.Solver("euler", 1)


@given(st.lists(st.integers(-99, 99), min_size=2, max_size=20, unique=True), st.floats(-1.5, 1.5))
def test_any_raw_number_is_an_exact_level_and_each_level_has_one(levels, raw):
    trainable = shem.DiscreteTrainable(np.array(levels) / 7, method="round")
    assert trainable.decode(np.array(raw)) in trainable.levels
    np.testing.assert_array_equal(trainable.decode(trainable.encode(trainable.levels)), trainable.levels)
    inside = trainable.project(np.array(raw))
    assert np.ptp(trainable.decode(inside + trainable.least_move * np.array([-1, 1]))) > 0


def test_arrays_round_and_scalars_keep_their_logits(circuit):
    more = "  k: {levels: [1, 2]}\n  m: {shape: [2], levels: [1, 2], method: gumbel}\nstates:"
    trainables = circuit(MATCH.replace("states:", more), EULER).system.parameters.trainables
    assert {name: raw.shape for name, raw in Space(trainables).raw.items() if name != "gain"} == {
        "w": (4,),
        "k": (2,),
        "m": (2, 2),
    }


@pytest.mark.parametrize("gradient", ["backprop", "perturbation"])
def test_rounding_finds_the_nearest_levels_and_leaves_what_is_frozen(circuit, gradient):
    training = shem.Training(80, 32, select="best", validate_every=1, validation_samples=32, freeze=["w[3]"])
    experiment = circuit(MATCH, EULER, gradient=gradient)
    found = shem.fit(
        experiment, training, shem.Optimizer("adam", 0.05, "cosine"), design={"w": [0, 1 / 3, 1, 0]}
    ).design["w"]
    np.testing.assert_allclose(found, [*BEST[:3], 0], atol=1e-15)
    assert np.isin(found, experiment.system.parameters.trainables["w"].levels).all()


def test_the_search_mends_a_rounded_design(circuit):
    training = shem.Training(1, 32, search=shem.Search(6, 512))
    result = shem.fit(circuit(MATCH, EULER), training)
    assert abs(result.design["w"] - BEST).sum() < 0.34 < 1.5 < abs(result.initial["w"] - BEST).sum()


def test_a_random_start_follows_the_seed_within_the_bounds(circuit):
    text = MATCH.replace(
        "{init: 1, bounds: [1, 1.001]}", "{shape: [50, 4], init: {normal: [1, 0.1]}, bounds: [0, 1.2]}"
    )
    experiment = circuit(text.replace("gain * w", "mean(gain) * w"), EULER)
    first, again, other = (experiment.replace(seed=seed).initial["gain"] for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).mean() > 0.9
    assert (first.max(), np.median(first), first.std()) == pytest.approx((1.2, 1, 0.1), abs=0.02)


@pytest.mark.long
def test_set_is_swept_resumed_evaluated_and_exported(command, tmp_path, same):
    (tmp_path / "net.yaml").write_text(MATCH)
    line = (
        "shem-train paradigm=circuit paradigm.file=net.yaml solver=euler solver.steps=1 optimizer.schedule=constant "
        "train.batch_size=32 train.select=last test.samples=32 test.pictures=false test.check_step=false"
    )
    command(f"{line} -m paradigm.set.bits=2,3 paradigm.set.gain=1000.5m train.steps=30 hydra.sweep.dir=sweep")
    coarse, fine = shem.read_run("sweep/0"), shem.read_run("sweep/1")
    assert set(coarse.design["w"]) <= {-1, 0, 1}
    assert fine.tree["initial"]["gain"] == 1.0005
    assert ".param bits=2.0" in export(coarse, "spice")
    command(f"{line} paradigm.set.bits=3 paradigm.set.gain=1000.5m train.steps=12 hydra.run.dir=short")
    command("shem-train resume=short train.steps=30")
    same("short", "sweep/1")
    command("shem-eval sweep/1 paradigm.set.goal=[0,0,0,0] eval.rank=false nonideality=none hydra.run.dir=zero")
    expected = ((fine.design["w"] * fine.design["gain"]) ** 2).sum()
    assert shem.read_run("zero").get("test/final/loss") == pytest.approx(expected)
    assert "Did you mean 'bits'" in command(f"{line} paradigm.set.bist=2", expect=1).err
    assert "is trained" in command("shem-eval sweep/1 paradigm.set.gain=1", expect=1).err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"v": 1}, "paradigm.set.v names 'v', which is a state"),
        ({"bits": "many"}, "paradigm.set.bits uses the unknown name 'many'"),
        ({"bits": None}, "needs a value"),
        ({"bits": 1}, "count must be from 2"),
    ],
)
def test_mistakes_in_set(read, settings, message):
    with pytest.raises(shem.ShemError, match=message):
        read(MATCH, set=settings)


def test_ideal_training_sees_neither_levels_nor_mismatch(circuit):
    experiment = circuit(MATCH.replace("0.01}", "0.5}"), EULER)
    result = shem.fit(experiment, shem.Training(100, 4, ideal=True), shem.Optimizer("adam", 0.05, "cosine"))
    assert result.losses[-1] == pytest.approx(1, abs=0.003)  # the goal of -2 is out of reach
    np.testing.assert_allclose(result.design["w"], BEST, atol=1e-15)
