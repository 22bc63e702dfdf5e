"""What an estimator of rare failures stands on: a chip's draws can be listed and given, and a score has weights."""

import numpy as np
import pytest
from scipy import stats

import shem
from shem.engines.chips import list_draws
from shem.montecarlo.estimators.importance import score_about

EQUATIONS = """
parameters:
  a: {value: 0, mismatch: {std: 3m, kind: absolute}}
  b: {value: [0, 0], mismatch: {std: 2m, kind: absolute}}
inputs:
  level: {uniform: [1, 3]}
states:
  v: {drift: a + sum(b)}
  w: {drift: level}
readout: 1
measures: {offset: v, seen: w}
specs: {offset: {max: 25m}}
"""
NETLIST = """
netlist: sum.cir
parameters:
  V1: {value: 0, mismatch: {std: 3m, kind: absolute}}
measures: {offset: v(out)}
specs: {offset: {max: 18m}}
"""


def test_given_draws_make_the_chip_and_its_input(circuit):
    experiment = circuit(EQUATIONS, shem.Solver("euler", 1))
    occasion = experiment.occasion("test")
    shapes = list_draws(experiment.system.parameters, experiment.task, {}, occasion)
    a, b, level = (next(name for name in shapes if part in name) for part in ("device a", "device b", "input"))
    assert shapes == {a: (), b: (2,), level: ()}
    normals = {a: np.array([9.0, 0]), b: np.array([[1.0, 2], [-8, 0]]), level: np.array([0, 1.0])}
    chips = experiment.score({}, np.arange(2), occasion._replace(normals=normals)).sheet
    np.testing.assert_allclose(chips.values("offset")[0], [33e-3, -16e-3])
    np.testing.assert_allclose(chips.values("seen")[0], 1 + 2 * stats.norm.cdf(normals[level]))


def test_a_shift_finds_a_six_sigma_rate_and_weights_undo_it(circuit):
    experiment, spread = circuit(EQUATIONS, shem.Solver("euler", 1)), np.sqrt(17)
    centre = {"mismatch/device a/1": np.array(25 * 3 / 17), "mismatch/device b/1": np.full(2, 25 * 2 / 17)}
    share, low, high = score_about(experiment, {}, centre, 4096).passing()
    assert 1 - high < stats.norm.sf(25 / spread) < 1 - low
    assert 1 - share == pytest.approx(stats.norm.sf(25 / spread), rel=0.1)
    mean = score_about(experiment, {}, {name: shift / 10 for name, shift in centre.items()}, 4096).measure("offset")
    assert abs(mean.value) < 3 * mean.stderr < 5e-4  # unweighted, it is 2.5e-3


@pytest.mark.ngspice
def test_a_netlists_chips_take_given_draws_too(circuit, tmp_path):
    (tmp_path / "sum.cir").write_text("offset\nV1 out 0 0\nR1 out 0 1k\n.op\n")
    experiment = circuit(NETLIST)
    (name,) = list_draws(experiment.system.parameters, experiment.task, {}, experiment.occasion("test"))
    share = score_about(experiment, {}, {name: np.array(6.0)}, 1024).passing().share
    experiment.engine.close()
    assert 1 - share == pytest.approx(stats.norm.sf(6), rel=0.25)


def test_many_designs_meet_the_same_chips_in_one_call(circuit):
    text = "parameters: {g: {init: 1, bounds: [0, 9], mismatch: 0.1}}\nstates: {v: {drift: g}}\nreadout: 1\nloss: v"
    experiment, designs = circuit(text, shem.Solver("euler", 1)), np.array([1.0, 2.0, 5.0])
    numbers, index = np.arange(3).repeat(4), np.tile([7, 0, 3, 1], 3)
    found = experiment.score_each({"g": designs}, experiment.occasion("train"), numbers, index).samples
    chips = experiment.losses({"g": np.array(1.0)}, index[:4], "train")
    np.testing.assert_allclose(found.reshape(3, 4), np.outer(designs, chips))
