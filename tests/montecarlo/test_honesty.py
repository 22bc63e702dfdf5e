"""Statistics that could mislead, and users' own JAX code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import shem

RK4 = shem.Solver("rk4", 8)
IDLE = shem.System({}, lambda t, x, p, u: 0.0, 0.0, 1.0)
OUTPUT = shem.Task(lambda y, p, u: y)


def test_the_cnns_standard_error_is_one_over_images():
    study = shem.load_study("cnn", height=8, width=8)
    score = shem.MonteCarlo(study.system, study.task, shem.Solver("heun", 8)).test(samples=614 * 6)
    assert score.stderr == pytest.approx(score.samples.reshape(6, 307, 2).mean((0, 2)).std(ddof=1) / 307**0.5)


def test_data_picked_by_index_count_once_in_errors_and_intervals():
    data = np.random.default_rng(0).normal(size=50)
    task = shem.Task(lambda y, p, u: u, lambda draw: jnp.asarray(data)[draw.index % 50] + 1e-6 * draw.normal())
    score = shem.MonteCarlo(IDLE, task, RK4).test(samples=5000)
    assert score.stderr == pytest.approx(stats.sem(data), rel=1e-4)
    exact = stats.binomtest(int((data <= 0.5).sum()), 50).proportion_ci()
    np.testing.assert_allclose(score.yield_at(0.5)[1:], exact, atol=0.005)


def test_the_index_reaches_all_of_a_data_set():
    data = jnp.linspace(0, 1, 1000)
    system = shem.System({"a": shem.AnalogTrainable(0.9, (0, 1))}, lambda t, x, p, u: p["a"], 0.0, 1.0)
    experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: (y - u) ** 2, lambda d: data[d.index % 1000]), RK4)
    design = shem.fit(experiment, shem.Training(300), shem.Optimizer("adam", 0.05, "cosine")).design
    assert design["a"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("level", [0.995, 0.9999])
@pytest.mark.long
def test_cvar_is_right_where_a_batch_holds_little_of_the_tail(examples, level):
    study = shem.load_study("circuit", file=str(examples / "amplifier_offset.yaml"))
    experiment = shem.MonteCarlo(study.system, study.task, shem.Solver("rk4", 20))
    training = shem.Training(60, 128, objective="cvar", cvar_level=level)
    edge = optimize.brentq(lambda x: stats.chi2.cdf(x, 1) - level, 0, 50)
    best = np.sqrt(stats.chi2.sf(edge, 3) / (1 - level))
    assert shem.fit(experiment, training, shem.Optimizer("adam", 0.05, "cosine")).design["area"] == pytest.approx(
        best, rel=0.025
    )


def test_the_ranking_keeps_a_groups_common_part_together(circuit):
    ranked = shem.rank_mismatch(circuit("rank_common", shem.Solver("rk4", 40)), {}, 4096)
    added = {name: source.alone.value for name, source in ranked.items()}
    assert added == pytest.approx({"ref": 1e-4, "C1": 1e-6, "C2": 1e-6, "chip (common)": 0}, rel=0.08, abs=1e-12)


def test_a_relative_mismatch_of_zero_is_warned_of(circuit):
    with pytest.warns(shem.ShemWarning, match="'offset' is relative to a value of 0"):
        circuit("zero_nominal_mismatch")


def spread(sample):
    return shem.MonteCarlo(IDLE, shem.Task(lambda y, p, u: (u[0] - u[1]) ** 2, sample), RK4).test(samples=4096).loss


def test_draws_are_independent_inside_jit_and_for_any_two_names():
    helper = jax.jit(lambda draw: draw.normal())
    assert (
        spread(lambda d: (helper(d), helper(d))) == spread(lambda d: (d.normal(), d.normal())) == pytest.approx(2, 0.1)
    )
    assert spread(lambda d: jax.lax.map(lambda i: d.fork(i).normal(), jnp.arange(2))) == pytest.approx(2, 0.1)
    assert spread(lambda d: (d.fork("plumless").normal(), d.fork("buckeroo").normal())) == pytest.approx(2, 0.1)
    parameters = {name: shem.mismatch(0.0, 1.0, "absolute") for name in ("plumless", "buckeroo")}
    task = shem.Task(lambda y, p, u: (p["plumless"] - p["buckeroo"]) ** 2)
    system = shem.System(parameters, lambda t, x, p, u: 0.0, 0.0, 1.0)
    assert shem.MonteCarlo(system, task, RK4).test(samples=4096).loss == pytest.approx(2, 0.1)


@pytest.mark.parametrize("loop", [jax.lax.map, lambda function, xs: jax.vmap(function)(xs)])
def test_a_draw_that_would_repeat_in_a_loop_is_refused(loop):
    with pytest.raises(shem.ShemError, match=r"same numbers each time round.*draw\.fork\(i\)"):
        spread(lambda d: loop(lambda _: jax.jit(lambda d: d.normal())(d), jnp.arange(2)))


def calling_back(gain, **options):
    def drift(t, x, p, u):
        decay = jax.pure_callback(lambda v: -gain * np.asarray(v), jax.ShapeDtypeStruct((), x.dtype), x, **options)
        return p["a"] * decay

    return shem.System({"a": shem.AnalogTrainable(1, (0, 2))}, drift, 1.0, 1.0)


def test_each_system_runs_its_own_callback_and_trains_without_slopes():
    for gain in (1.0, 2.0):
        experiment = shem.MonteCarlo(calling_back(gain, vmap_method="expand_dims"), OUTPUT, shem.Solver("rk4", 16))
        assert experiment.test(samples=2).loss == pytest.approx(np.exp(-gain), rel=1e-4)
    result = shem.fit(experiment, shem.Training(3, 2))
    assert (result.gradient, result.design["a"] > 1.05) == ("perturbation", True)
    with pytest.raises(shem.ShemError, match=r"pure_callback.*gradient=perturbation"):
        shem.fit(experiment.replace(gradient="backprop"))
    with pytest.raises(shem.ShemError, match=r"pure_callback.*solver=tsit5"):
        experiment.replace(solver=shem.Solver("stiff"))
    with pytest.raises(shem.ShemError, match="vmap_method"):
        shem.MonteCarlo(calling_back(1.0), OUTPUT)


@pytest.mark.parametrize("solver", [RK4, shem.Solver()], ids=["fixed", "adaptive"])
def test_debug_print_prints_the_state(capfd, solver):
    def drift(t, x, p, u):
        jax.debug.print("state {}", x)
        return -x

    score = shem.MonteCarlo(shem.System({}, drift, 1.0, 1.0), OUTPUT, solver, chunk=1).test(samples=1)
    jax.effects_barrier()
    assert score.loss == pytest.approx(np.exp(-1), rel=1e-4)
    assert "state 1.0" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("drift", "initial", "loss", "what"),
    [
        (lambda t, x, p, u: -1j * x + 0.2, 0.0, abs, "The drift"),
        (lambda t, x, p, u: -x, 1j, abs, "The initial state"),
        (lambda t, x, p, u: -x, 1.0, lambda y: jnp.exp(1j * y), "The loss"),
    ],
)
def test_complex_values_are_refused_by_name(drift, initial, loss, what):
    with pytest.raises(shem.ShemError, match=f"{what} is complex"):
        shem.MonteCarlo(shem.System({}, drift, initial, 2.0), shem.Task(lambda y, p, u: loss(y)), RK4).test(samples=1)
