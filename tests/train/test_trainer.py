import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import shem
from shem import AnalogTrainable, DiscreteTrainable, MonteCarlo, Optimizer, Training, mismatch

EULER = shem.Solver("euler", 1)


def ramp(parameters, rate, loss, sample=None, **task):
    """The output is `rate(p, u)` itself."""
    system = shem.System(parameters, lambda t, x, p, u: rate(p, u), lambda p, u: 0 * rate(p, u), 1.0)
    return MonteCarlo(system, shem.Task(loss, sample, **task), EULER)


def gain(unit=1.0):
    """E (gδ - 1)² is least at g = 1 / (1 + σ²) = 0.8."""
    return ramp(
        {"g": mismatch(AnalogTrainable(2, (0, 3)), 0.5)}, lambda p, u: p["g"], lambda y, p, u: unit * (y - 1) ** 2
    )


@pytest.mark.parametrize(("name", "unit"), [("adam", 1), ("adam", 1e-24), ("adamw", 1), ("sgd", 1), ("rmsprop", 1e12)])
@pytest.mark.long
def test_finds_a_continuous_optimum_in_any_units(name, unit, use):
    use("float32")
    result = shem.fit(gain(unit), Training(200, 256), Optimizer(name, 0.05, "cosine"))
    assert result.design["g"] == pytest.approx(0.8, abs=0.012)
    assert result.losses[-20:].mean() == pytest.approx(0.2 * unit, rel=0.06)


def test_one_sgd_step_is_the_clipped_gradient_and_bounds_hold():
    experiment = ramp({"g": AnalogTrainable(2, (0, 4))}, lambda p, u: p["g"], lambda y, p, u: 3 * y)
    for optimizer, expected in (
        (Optimizer("sgd", 0.1), 0.8),
        (Optimizer("sgd", 0.1, clip=1), 1.8),
        (Optimizer("sgd", 9), 0),
    ):
        assert shem.fit(experiment, Training(1, 2), optimizer).design["g"] == pytest.approx(expected)


LEVELS, GOALS = np.arange(8) / 4, np.array([0.3, 0.95, 1.6, 0.05])


def quantised():
    choice = DiscreteTrainable(LEVELS, np.full(4, 0.5))
    return ramp({"k": mismatch(choice, 0.02)}, lambda p, u: p["k"], lambda y, p, u: jnp.sum((y - GOALS) ** 2))


@pytest.mark.parametrize(
    "training",
    [
        Training(300),
        Training(300, gumbel=shem.Gumbel(1, 0.2, "linear", straight_through=True)),
        Training(1, search=shem.Search(6, 2048)),
    ],
    ids=["gumbel", "straight through", "search"],
)
def test_finds_a_discrete_optimum(training):
    np.testing.assert_array_equal(
        shem.fit(quantised(), training, Optimizer("adam", 0.1)).design["k"], [0.25, 1, 1.5, 0]
    )


def test_frozen_elements_keep_their_values_exactly():
    parameters = {"a": AnalogTrainable([0.1, 0.3], (0, 1)), "k": DiscreteTrainable([0, 1], [0, 0])}
    experiment = ramp(parameters, lambda p, u: p["a"] + p["k"], lambda y, p, u: -y.sum())
    training = Training(40, freeze=["a[0]", "k[-1]"], starts=3, search=shem.Search(1, 64))
    design = shem.fit(experiment, training, Optimizer("adamw", 0.2, weight_decay=0.1)).design
    assert (design["a"].tolist(), design["k"].tolist()) == ([0.1, 1], [1, 0])
    for entry, message in (("b", "no trainable"), ("a[2]", "shape")):
        with pytest.raises(shem.ShemError, match=message):
            shem.fit(experiment, Training(freeze=[entry]))


def test_several_starts_leave_a_local_minimum_and_never_see_the_test():
    def sample(draw):
        return jnp.nan if draw.split == "test" else 0.0

    wells = ramp(
        {"g": AnalogTrainable(1, (-2, 2))}, lambda p, u: p["g"] + u, lambda y, p, u: (y**2 - 1) ** 2 + y / 4, sample
    )
    assert shem.fit(wells, Training(40, 2), Optimizer("adam", 0.05)).design["g"] > 0.9
    assert shem.fit(wells, Training(40, 2, starts=8, halve_every=10), Optimizer("adam", 0.05)).design["g"] < -0.9


def test_best_returns_the_design_before_training_went_astray_and_counts_the_penalty():
    parts = {"surrogate": lambda y, p, u: -3 * y, "penalty": lambda y, p, u: 2 * y}
    astray = ramp({"g": AnalogTrainable(0, (0, 8))}, lambda p, u: p["g"], lambda y, p, u: (y - 3) ** 2, **parts)
    design = shem.fit(astray, Training(20, 2, select="best", validate_every=1), Optimizer("adam", 0.1)).design
    assert design["g"] == pytest.approx(2.0, abs=0.2)
    assert astray.test(design, 2).loss == pytest.approx((design["g"] - 3) ** 2)


def test_cvar_and_its_gradient_have_their_closed_form(objective):
    experiment = ramp(
        {"g": AnalogTrainable(1, (0, 2))}, lambda p, u: p["g"] * u, lambda y, p, u: y, lambda d: d.normal()
    )
    function, raw = objective(experiment, batch_size=100_000, objective="cvar", cvar_level=0.9)
    batch = function(raw)
    np.testing.assert_allclose(
        [batch.value, batch.gradient["g"][0]], stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1, rtol=0.01
    )


@pytest.mark.parametrize(
    ("paradigm", "options", "name"),
    [("obc", {"bits": 1}, "lock"), ("cnn", {}, "z")],
)
@pytest.mark.long
def test_results_do_not_depend_on_devices_or_chunks(use, paradigm, options, name):
    def run(devices, chunk=None):
        use("float32", devices)
        study = shem.load_study(paradigm, **options)
        experiment = MonteCarlo(study.system, study.task, shem.Solver("heun", 5), chunk=chunk)
        result = shem.fit(experiment, Training(3, 101))
        return np.hstack([result.losses, result.design[name], experiment.test(result.design, 77).samples])

    expected = run(1)
    np.testing.assert_array_equal(run(2), expected)
    np.testing.assert_array_equal(run(4), expected)
    np.testing.assert_allclose(run(4, chunk=1), expected, atol=2e-5)


def exploding():
    """dx/dt = g·u·x² blows up before t = 1 where g·u > 1, though the output saturates."""
    system = shem.System(
        {"g": AnalogTrainable(1, (0, 2))},
        lambda t, x, p, u: p["g"] * u * x**2,
        1.0,
        1.0,
        output=lambda t, x, p, u: jnp.tanh(x),
    )
    task = shem.Task(lambda y, p, u: y, lambda draw: jnp.where(draw.index % 8 == 3, 5.0, 0.2))
    return MonteCarlo(system, task, shem.Solver("rk4", 100))


@pytest.mark.parametrize("precisions", [("float32", "float64"), ("float64", "float32")])
def test_a_constant_array_follows_a_change_of_precision(use, precisions):
    thirds = np.full(2, 1 / 3)
    read = jax.jit(lambda x: x * thirds)
    system = shem.System({}, lambda t, x, p, u: 0, [1.0, 1.0], 1.0, output=lambda t, x, p, u: read(x))
    for precision in precisions:
        use(precision)
        y = shem.MonteCarlo(system, shem.Task(None), shem.Solver("euler", 1)).simulate().y
        assert y.tolist() == [thirds.astype(precision).tolist()]


def test_a_diverging_sample_is_counted_and_never_applied(objective):
    with pytest.raises(shem.ShemError, match=r"2 of 16 samples failed at step 1.*solver.steps"):
        shem.fit(exploding(), Training(2, 16))
    function, raw = objective(exploding(), batch_size=16, max_failed=0.2)
    value, gradient, failed = function(raw)
    assert (value, gradient["g"][0], failed) == pytest.approx((np.tanh(1.25), 0.3125 / np.cosh(1.25) ** 2, 2))
    score = exploding().test(samples=16)
    assert (score.failed, score.loss, score.yield_at(9).share) == pytest.approx((2, np.tanh(1.25), 14 / 16))


def test_a_gradient_that_is_not_finite_stops_training():
    experiment = ramp({"g": AnalogTrainable(0, (0, 2))}, lambda p, u: jnp.cbrt(p["g"]), lambda y, p, u: (y - 1) ** 2)
    with pytest.raises(shem.ShemError, match=r"gradient of g was not finite.*gradient=perturbation"):
        shem.fit(experiment.replace(gradient="backprop"), Training(2, 2))
    with pytest.warns(shem.ShemWarning, match="not finite"):
        assert shem.fit(experiment, Training(300, 2), Optimizer("adam", 0.1)).design["g"] == pytest.approx(1, abs=0.05)


def test_a_solver_that_gives_up_says_what_to_choose():
    system = shem.System({"g": AnalogTrainable(1, (0, 2))}, lambda t, x, p, u: 1e6 * (p["g"] - x), 0.0, 1.0)
    experiment = MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("tsit5", max_steps=200))
    with pytest.raises(shem.ShemError, match=r"Choose solver=stiff, or raise solver.max_steps"):
        shem.fit(experiment, Training(1, 2))
    assert experiment.replace(solver=shem.Solver("stiff", max_steps=200)).test().loss == pytest.approx(1)


def test_a_model_that_cannot_fit_is_refused_before_compiling():
    system = shem.System(
        {"g": AnalogTrainable(1, (0, 2))}, lambda t, x, p, u: p["g"], lambda p, u: jnp.zeros(10**7), 1.0
    )
    with pytest.raises(shem.ShemError, match="GB of memory"):
        shem.fit(MonteCarlo(system, shem.Task(lambda y, p, u: y.sum()), shem.Solver("rk4", 10**6)))


def test_mismatch_is_ranked_by_the_loss_that_it_adds():
    parameters = {name: mismatch(0.0, std, "absolute") for name, std in (("small", 1), ("large", 3), ("middle", 2))}
    ranked = shem.rank_mismatch(ramp(parameters, lambda p, u: sum(p.values()), lambda y, p, u: y**2), {}, 40_000)
    assert list(ranked) == ["large", "middle", "small"]
    for (alone, removed), expected in zip(ranked.values(), (9, 4, 1), strict=True):
        assert abs(alone.value - expected) < 4 * alone.stderr < 0.3
        assert abs(removed.value - expected) < 4 * removed.stderr < 0.4
