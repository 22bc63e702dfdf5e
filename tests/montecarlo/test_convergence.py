"""The test's check of its own steps: first on made-up chips whose errors are known, and then on circuits."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import shem
from shem.engines.base import Resolution
from shem.montecarlo.convergence import converged, training_level
from shem.montecarlo.corners import CornerResults
from shem.montecarlo.statistics import Score


class Made:
    """An engine whose one measure is `values(z, level, generator)`, of each chip's standard normal z."""

    tolerated, uniform = 0.0, False

    def __init__(self, values, spec=None, noisy=False, samples=2048, seed=0, work=2000.0, advice=None):
        self.values, self.noisy, self.seed, self.spent = values, noisy, seed, 0.0
        self.specs = {} if spec is None else {"m": spec}
        self.z = np.random.default_rng(seed).standard_normal(samples)
        self.resolution = Resolution(lambda level: work * 2**level, advice, "Refining", 2, 64)

    def simulate(self, index, level):
        self.spent += len(index) * self.resolution.work(level)
        values = self.values(self.z, level, np.random.default_rng([self.seed, level, 1]))[None, index]
        status = np.zeros(values.shape, int)
        chips = CornerResults(0.0 * status, status, {"m": values}, {}, (), self.specs, {})
        return Score(1.0 - chips.passed(), status=status[0], sheet=chips)

    def test(self, budget=16):
        score = self.simulate(np.arange(len(self.z)), 0)
        self.plain, self.spent = self.spent, 0.0
        return converged(self.simulate, score, False, self, self.resolution, budget)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 0.03, 0.3, 1.0]), st.floats(0, 3), st.sampled_from([16, 2048]))
def test_noise_that_moves_single_chips_but_not_their_statistics_raises_no_doubt(seed, share, limit, samples):
    def values(z, level, generator):
        return math.sqrt(1 - share**2) * z + share * generator.standard_normal(len(z))

    found = Made(values, shem.Spec(max=limit), noisy=True, seed=seed, samples=samples).test().convergence
    assert (found.refinement, found.warning) == (0, "")


@pytest.mark.parametrize(("error", "level"), [(0.002, 0), (0.03, 2)])
def test_single_chips_are_refined_however_large_the_standard_error(error, level):
    score = Made(lambda z, level, _: z + error * np.sin(999 * z) / 10**level, samples=128).test()
    assert (score.convergence.refinement, score.convergence.warning) == (level, "")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("above", [-math.inf, -1.0, 2.0])
def test_a_measure_that_is_missing_on_many_chips_raises_no_doubt(above):
    found = Made(lambda z, *_: np.where(z > above, np.nan, z), shem.Spec(max=0.0)).test().convergence
    assert (found.refinement, found.warning) == (0, "")


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.floats(0.5, 3), st.floats(-1, 2.5), st.sampled_from([0, 4, 16, 300]))
def test_a_bias_that_falls_as_the_root_of_the_step_is_refined_away_or_covered_by_a_doubt(seed, bias, limit, budget):
    def values(z, level, generator):
        return 1000 + z + 2 ** (-level / 2) * (0.2 * generator.standard_normal(len(z)) - bias)

    made = Made(values, shem.Spec(max=1000 + limit), noisy=True, seed=seed, samples=4096)
    score, truth = made.test(budget), (made.z <= limit).mean()
    doubts = {doubt.quantity: doubt for doubt in score.convergence.doubts}
    if "yield" in doubts:
        assert doubts["yield"].low <= truth <= doubts["yield"].high
    else:
        assert score.passing().share == pytest.approx(truth, abs=4 * math.sqrt(truth * (1 - truth) / 4096))
    assert made.spent <= (budget + 0.3) * made.plain


def test_a_bias_that_the_first_few_chips_only_hint_at_is_found_on_more():
    def values(z, level, generator):
        return 1000 + z + 2 ** (-level / 2) * (0.2 * generator.standard_normal(len(z)) - 0.12)

    def found(budget):
        made = [Made(values, shem.Spec(max=1000), noisy=True, seed=seed, samples=4096) for seed in range(40)]
        return np.mean([bool(each.refinement or each.doubts) for each in (m.test(budget).convergence for m in made)])

    assert found(budget=0) < 0.4 < 0.8 < found(budget=16)


def test_a_spread_that_is_too_small_is_found_though_the_mean_is_right():
    def values(z, level, generator):
        return z * min(1, 0.25 * 2 ** (level / 2))

    score = Made(values, shem.Spec(-2, 2), noisy=True).test(budget=64)
    assert (score.convergence.refinement, score.convergence.doubts) == (4, ())
    assert score.passing().low < 0.9545 < score.passing().high


def test_the_budget_that_a_warning_asks_for_settles_it():
    made = Made(lambda z, level, _: z - 2 * 0.25**level, shem.Spec(max=1), noisy=True)
    warning = made.test(budget=0).convergence.warning
    assert "the yield is" in warning
    assert not made.test(float(re.search(r"refinement_budget \(now 0\) to (\d+)", warning)[1])).convergence.warning


def test_a_few_chips_that_fail_only_with_long_steps_are_found():
    made = Made(lambda z, level, _: np.where((abs(z) < 0.002) & (level < 2), np.nan, 1.0), shem.Spec(min=0.9))
    assert made.simulate(np.arange(2048), 0).passing().share < 1
    assert made.test().passing().share == 1


@pytest.mark.parametrize("error", [lambda level: 1e-5 * 10.0**-level, lambda level: 1e-16])
def test_a_measure_that_is_only_the_solver_s_error_raises_no_doubt(error):
    found = Made(lambda z, level, generator: error(level) * abs(generator.standard_normal(len(z)))).test().convergence
    assert (found.refinement, found.warning) == (0, "")


def test_a_small_measure_that_is_real_is_refined():
    score = Made(lambda z, level, _: np.full(len(z), 8e-16 if level else 0.0)).test()
    assert score.measure("m").value == pytest.approx(8e-16, rel=1e-9, abs=0) and not score.convergence.warning


def test_chaos_is_named_and_no_budget_is_asked_for():
    made = Made(lambda z, level, generator: np.full(len(z), generator.normal(5, 3)), samples=4, work=10)
    assert "chaotic" in made.test().convergence.warning


@pytest.mark.parametrize(("limit", "is_refined"), [(10.0, True), (100.0, False)])
def test_steps_that_the_user_has_set_are_kept_unless_they_change_the_yield(limit, is_refined):
    made = Made(lambda z, level, _: 10.5 + 0.1 * z - 0.1**level, shem.Spec(max=limit), advice="Take level {}".format)
    if not is_refined:
        made.specs = {}
    found = made.test().convergence
    assert (found.refinement, "Take level 2." in found.warning) == (2 * is_refined, not is_refined)


@pytest.mark.parametrize(("bias", "level"), [(0.05, 0), (0.4, 2), (40, 2)])
def test_training_refines_where_a_measure_is_out_by_much_of_its_spread_but_never_dearly(bias, level):
    made = Made(lambda z, level, _: z - bias * 2 ** (-level / 2), shem.Spec(max=3), noisy=True, work=1e4)
    assert training_level(made.simulate, False, made, made.resolution) == level


RING = """
readout: 300u
parameters:
  w: {value: 2 * pi * 1meg, mismatch: 5e-6}
  start: {init: 0.99, bounds: [0.9, 1.1]}
states:
  x: {initial: start, drift: w * y}
  y: {drift: -w * x}
measures: {amplitude: sqrt(x * x + y * y)}
specs: {amplitude: {min: 0.9899, max: 0.9901}}
"""


def test_a_lossless_resonator_keeps_its_amplitude_in_the_test_and_in_training(circuit):
    experiment = circuit(RING)
    assert experiment.test(samples=16, converge=False).passing().share == 0
    score = experiment.test(samples=16)
    assert (score.passing().share, score.convergence.doubts) == (1, ())
    assert score.measure("amplitude").value == pytest.approx(0.99, abs=5e-6)
    experiment._refine_for_training(experiment.initial)
    trained_on = experiment.score(experiment.initial, np.arange(4), experiment.occasion("train"))
    assert trained_on.measure("amplitude").value == pytest.approx(0.99, abs=1e-5)


PEAK = """
readout: 1m
states:
  v: {initial: 1.2, drift: 0, noise: 1m / sqrt(1m)}
measures: {peak: highest(v), end: v}
specs: {peak: {max: 1.2005}}
"""


@pytest.mark.long
def test_the_peak_of_a_random_walk_is_right_or_in_a_doubt_that_covers_it(command, tmp_path):
    """By the reflection principle, the peak is distributed as the size of the last value."""
    (tmp_path / "peak.yaml").write_text(PEAK)
    truth, line = 2 * stats.norm.cdf(0.5) - 1, "shem-train paradigm=circuit paradigm.file=peak.yaml train.steps=0"
    line += " test.pictures=false test.samples=4096"
    printed = command(f"{line} test.refinement_budget=0 hydra.run.dir=coarse")
    coarse = shem.read_run("coarse").get("test/final")
    doubt = coarse["doubts"]["1"]
    assert (doubt["quantity"], doubt["value"], coarse["converged"]) == ("yield", coarse["yield"], False)
    assert doubt["low"] < truth < min(doubt["high"], coarse["yield_interval"][0])
    assert "In doubt" in printed.out and "test.refinement_budget" in printed.err

    assert not command(f"{line} test.refinement_budget=20 hydra.run.dir=fine").err
    fine = shem.read_run("fine").get("test/final")
    assert fine["refinement"] >= 4 and fine["yield"] == pytest.approx(truth, abs=0.025)
    # The finer noise follows the same paths.
    np.testing.assert_allclose(fine["metrics"]["end"]["samples"], coarse["metrics"]["end"]["samples"], atol=1e-12)


@pytest.mark.ngspice
def test_a_netlist_whose_steps_overshoot_the_peak_is_refined_since_its_yield_changes(circuit, tmp_path):
    (tmp_path / "ring.cir").write_text(
        "ring\nV1 a 0 pwl 0 0 1p 1\nR1 a b 10\nL1 b c 1u\nC1 c 0 1n\n.tran 1u 10u\n.end\n"
    )
    damping = 10 / 2 / math.sqrt(1e3)
    peak = 1 + math.exp(-math.pi * damping / math.sqrt(1 - damping**2))
    text = "netlist: ring.cir\nparameters: {R1: {value: 10, mismatch: 1e-4}}\nmeasures: {peak: highest(v(c))}\n"
    experiment = circuit(f"{text}specs: {{peak: {{max: {peak + 0.002}}}}}")
    assert experiment.test(samples=8).passing().share == 0
    score = experiment.test(samples=8, converge=True, budget=256)
    assert score.passing().share == 1 and score.measure("peak").value == pytest.approx(peak, abs=1e-3)
