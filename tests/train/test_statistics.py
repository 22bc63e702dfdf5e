import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from shem.train.statistics import Score, tail_mean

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
