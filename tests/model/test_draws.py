import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from scipy import stats

from shem import Draw
from shem.model.draws import _threefry, stream_key

KEY = stream_key(0, "test")


def test_the_hash_is_jaxs_threefry():
    words = jnp.asarray(np.random.default_rng(0).integers(2**32, size=(4, 100), dtype=np.uint32))
    first, second = threefry2x32_p.bind(*words)
    np.testing.assert_array_equal(_threefry(tuple(words[:2]), *words[2:]), first ^ second)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_distributions(use, precision):
    use(precision)
    draw = Draw(KEY, 3)
    for values, law in ((draw.normal, stats.norm), (draw.uniform, stats.uniform), (draw.gumbel, stats.gumbel_r)):
        assert stats.kstest(np.asarray(values(200_000), float), law.cdf).pvalue > 1e-3
    assert stats.chisquare(np.bincount(draw.integers(7, 70_000))).pvalue > 1e-3


def test_streams_steps_samples_forks_and_calls_are_independent():
    twice = Draw(KEY, 0)
    draws = [twice, twice, Draw(KEY, 1), *(Draw(KEY, 0).fork(label) for label in ("a", "b", 0, 1, 2))]
    draws += [Draw(stream_key(*name), 0) for name in ((1, "test"), (0, "train"), (0, "train", 1), (0, "validation"))]
    correlation = np.corrcoef([draw.normal(40_000) for draw in draws])
    assert abs(correlation - np.eye(len(draws))).max() < 4.5 / 200


def test_both_precisions_see_the_same_chips(use):
    double = np.asarray(Draw(KEY, 0).normal(1000))
    use("float32")
    np.testing.assert_allclose(Draw(KEY, 0).normal(1000), double, atol=2e-5)
