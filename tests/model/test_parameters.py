import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from shem import ADC, AnalogTrainable, DiscreteTrainable, Draw, Gumbel, ShemError, mismatch, noiseexp
from shem.model.draws import stream_key
from shem.model.parameters.named import Parameters

KEY = stream_key(0, "test")


def chips(declared, design=None, count=40_000, scale=1.0):
    parameters = Parameters(declared)
    build = jax.vmap(lambda n: parameters.fabricate(design or {}, parameters.strengths(scale), Draw(KEY, n)))
    return jax.tree.map(np.asarray, jax.jit(build)(jnp.arange(count)))


@given(st.floats(-15, 9), st.floats(0.01, 8), st.floats(0, 1), st.sampled_from(["linear", "log"]))
def test_normalisation_is_a_bijection_onto_minus_one_to_one(exponent, decades, share, scale):
    low, high = 10**exponent, 10 ** (exponent + decades)
    value = low * (high / low) ** share if scale == "log" else low + (high - low) * share
    trainable = AnalogTrainable(value, (low, high), scale)
    raw = trainable.encode(trainable.init)
    np.testing.assert_allclose(raw, 2 * share - 1, atol=1e-9)
    np.testing.assert_allclose([trainable.decode(raw), trainable.relax(raw, None, 1, False)], value, rtol=1e-7)
    assert low <= trainable.decode(trainable.project(raw + 5)) <= high


def test_gumbel_softmax_picks_levels_by_the_softmax_of_the_logits():
    trainable, logits = DiscreteTrainable([-1, 0, 2], 0), jnp.array([0.5, -1.0, 1.0])

    def relaxed(temperature, hard):
        return np.asarray(
            jax.vmap(lambda n: trainable.relax(logits, Draw(KEY, n), temperature, hard))(jnp.arange(20_000))
        )

    hard = relaxed(5.0, True)
    np.testing.assert_allclose([(hard == level).mean() for level in (-1, 0, 2)], softmax(logits), atol=0.012)
    assert abs(relaxed(1e-3, False) - hard).mean() < 0.01
    np.testing.assert_allclose(relaxed(1e4, False), 1 / 3, atol=0.01)
    assert trainable.decode(np.asarray(logits)) == 2


def test_annealing():
    assert [Gumbel(10, 0.1).temperature(step, 3) for step in range(3)] == pytest.approx([10, 1, 0.1])
    assert [Gumbel(10, 2, "linear").temperature(step, 3) for step in range(3)] == [10, 6, 2]


def test_kinds_of_mismatch():
    kinds = {kind: mismatch(2.0, 0.1, kind) for kind in ("relative", "absolute", "lognormal")}
    p = chips(kinds, scale=2.0)
    errors = np.array([p["relative"] / 2 - 1, p["absolute"] - 2, np.log(p["lognormal"] / 2)])
    np.testing.assert_allclose(errors.mean(1), 0, atol=0.004)
    np.testing.assert_allclose(np.cov(errors), 0.04 * np.eye(3), atol=0.001)


def test_the_common_part_is_shared_within_a_group():
    def part(**arguments):
        return mismatch(1.0, 0.03, common=0.04, **arguments)

    p = chips({"a": part(copies=(2,)), "b": part(), "c": part(group="other")})
    expected = 0.03**2 * np.eye(4) + 0.04**2 * np.equal.outer(*[[0, 0, 0, 1]] * 2)
    np.testing.assert_allclose(np.cov([*p["a"].T, p["b"], p["c"]]), expected, atol=6e-5)


def test_pelgrom_scaling_follows_the_trained_area():
    area = AnalogTrainable(1, (0.1, 10))
    p = chips({"area": area, "offset": mismatch(0.0, 0.3, "absolute", area=area)}, {"area": 9.0})
    assert p["offset"].std() == pytest.approx(0.1, rel=0.015)


def test_adc_is_hard_with_a_straight_gradient():
    adc, values = ADC(2, (0, 1)), jnp.array([-1, 0.1, 0.26, 0.74, 0.99, 3])
    np.testing.assert_array_equal(adc(values), [0.125, 0.125, 0.375, 0.625, 0.875, 0.875])
    np.testing.assert_array_equal(jax.vmap(jax.grad(adc))(values), [0, 1, 1, 1, 1, 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AnalogTrainable(5, (0, 1)), "within the bounds"),
        (lambda: AnalogTrainable(0, (1, -1)), "lower bound"),
        (lambda: AnalogTrainable(0.5, (0, 1), "log"), "positive bounds"),
        (lambda: AnalogTrainable([0, 1], (0, 1), tie=[0, 0]), "equal values"),
        (lambda: DiscreteTrainable([1, 2], 3), "one of the levels"),
        (lambda: DiscreteTrainable([1e-12, 2e-12], 1.5e-12), "one of the levels"),
        (lambda: DiscreteTrainable([1, 1]), "different"),
        (lambda: mismatch(1.0, -0.1), "negative"),
        (lambda: mismatch(1.0, 0.1, area=AnalogTrainable(1, (0, 2))), "above 0"),
        (lambda: noiseexp(None, correlation=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: ADC(0, (0, 1)), "bits"),
    ],
)
def test_bad_declarations(build, message):
    with pytest.raises(ShemError, match=message):
        build()
