import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from shem.montecarlo.statistics import Score, tail_mean

LOSSES = st.lists(st.floats(-10, 10), min_size=2, max_size=60).map(np.array)


@given(LOSSES, st.floats(-10, 10))
def test_mean_error_and_yield_agree_with_scipy(losses, spec):
    score, test = Score(losses), stats.binomtest(int((losses <= spec).sum()), len(losses))
    assert (score.loss, score.stderr) == pytest.approx((losses.mean(), stats.sem(losses)), abs=1e-9)
    assert score.yield_at(spec) == pytest.approx((test.statistic, *test.proportion_ci(0.95, "exact")), abs=1e-8)


@given(LOSSES, st.floats(0.01, 1))
def test_cvar_is_rockafellar_and_uryasevs_minimum(losses, tail):
    expected = min(level + np.maximum(losses - level, 0).mean() / tail for level in losses)
    assert tail_mean(losses, tail) == pytest.approx(expected, abs=1e-6)


def test_huge_losses_do_not_overflow_and_are_counted():
    score = Score(np.array([1.0, 2, 3, 1e300, np.nan]))
    assert (score.loss, score.stderr) == pytest.approx((2.5e299, 2.5e299))
    assert (score.failed, score.runaway) == (1, 1)
    assert Score(np.array([0.0, 0, 0, 1])).runaway == Score(np.zeros(3)).runaway == 0
    assert Score(np.repeat([1e-14, 1.0], [900, 100])).runaway == 0
