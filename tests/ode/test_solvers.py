import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shem
from shem.engines.ode.fixed_grid.grid import Grid
from shem.engines.ode.linalg.dense import factor
from shem.engines.ode.linalg.jacobian import Dense
from shem.engines.ode.methods.explicit import TABLEAUS
from shem.engines.ode.methods.rosenbrock import Rodas
from shem.engines.ode.methods.runge_kutta import explicit_step
from shem.engines.ode.methods.tableau import Tableau

NO_TASK = shem.Task(lambda y, p, u: y.sum())
TIMES = np.array([0.5, 2.0])


def riccati_error(solver):
    """dx/dt = -2t·x², on nanoseconds, has the solution 1 / (1 + t²)."""
    system = shem.System({}, lambda t, x, p, u: -2e18 * t * x**2, 1.0, TIMES * 1e-9)
    return abs(shem.MonteCarlo(system, NO_TASK, solver).simulate().y[0] - 1 / (1 + TIMES**2)).max()


@pytest.mark.parametrize(("name", "order"), [("euler", 1), ("heun", 2), ("rk4", 4)])
def test_order_of_fixed_step_solvers(name, order):
    coarse, fine = (riccati_error(shem.Solver(name, steps)) for steps in (40, 80))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("name", ["tsit5", "stiff"])
def test_tolerance_of_adaptive_solvers(name):
    assert riccati_error(shem.Solver(name, rtol=1e-9, atol=1e-11)) < 2e-8


@pytest.mark.parametrize(("name", "order", "dense_order"), [("rk4", 4, 3), ("tsit5", 5, 4), ("stiff", 4, 3)])
def test_order_of_a_step_and_of_its_interpolant(name, order, dense_order):
    take = Rodas(Dense(1)).unit_step if name == "stiff" else partial(explicit_step, TABLEAUS[name])

    @jax.jit
    def errors(h):
        step = take(lambda theta, y: -2 * h * (0.7 + theta * h) * y**2, jnp.array([1 / 1.49]))
        return abs(jnp.hstack([step.end, step.at(0.3)]) - 1 / (1 + (0.7 + h * jnp.array([1, 0.3])) ** 2))

    assert (np.log2(errors(0.04) / errors(0.02)) > np.array([order, dense_order]) + 0.7).all()


def test_the_stiff_solver_has_its_order_with_a_mass_matrix():
    """dx/dt = -z, with 0 = z - x², has the solution x = 1 / (1 + t)."""
    rodas = Rodas(Dense(2), np.array([False, True]))

    @jax.jit
    def errors(h):
        step = rodas.unit_step(lambda _, y: jnp.array([-h * y[1], y[1] - y[0] ** 2]), jnp.ones(2))
        return abs(step.end - 1 / (1 + h) ** jnp.array([1, 2]))

    assert (np.log2(errors(0.04) / errors(0.02)) > 3.7).all()


NEW_METHODS = {
    "kutta3": "Tableau(3, [(1 / 2,), (-1, 2)], (1 / 6, 2 / 3, 1 / 6))",
    "bs3": "Tableau(3, [(1 / 2,), (0, 3 / 4), (2 / 9, 1 / 3, 4 / 9)], (2 / 9, 1 / 3, 4 / 9, 0), "
    "embedded=(7 / 24, 1 / 4, 1 / 3, 1 / 8))",
}
WITH_NEW_METHODS = """
import json, sys
import numpy as np
import shem
from shem.train.trainer import Trainer

shem.configure("float64", 1, sys.argv[1])

def errors(solver, gradient, source):
    "dx/dt = -2kt·x² has the solution 1 / (1 + kt²). A source that is 0 takes it off the fixed grid."
    drift = lambda t, x, p, u: -2 * p["k"] * t * x**2 + (shem.pwl(t, [3, 4], [0, 1]) if source else 0)
    system = shem.System({"k": shem.AnalogTrainable(1.0, (0, 2))}, drift, 1.0, 2.0)
    experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), solver, gradient)
    trainer = Trainer(experiment, shem.Training(batch_size=1), shem.Optimizer())
    batch = trainer.objective(trainer.space.raw, 0)
    return [float(batch.value) - 1 / 5, batch.gradient["k"].item() + 4 / 25]

found = {
    f"{gradient} {source}": [errors(shem.Solver("kutta3", steps), gradient, source) for steps in (64, 128)]
    for gradient, source in (("backprop", False), ("adjoint", False), ("forward", True))
}
print(json.dumps([found, errors(shem.Solver("bs3", rtol=1e-8, atol=1e-10), "forward", False)]))
"""


def test_a_new_file_is_a_new_method_of_its_own_order(tmp_path):
    package = Path(shem.__file__).parent
    shutil.copytree(package, tmp_path / "shem")
    for name, tableau in NEW_METHODS.items():
        text = f"from shem.engines.ode.methods.tableau import Tableau\nTABLEAU = {tableau}"
        (tmp_path / f"shem/engines/ode/methods/explicit/{name}.py").write_text(text)
    line = [sys.executable, "-c", WITH_NEW_METHODS, Path(os.environ["SHEM_CACHE_DIR"]) / "compiled"]
    fixed, adaptive = json.loads(subprocess.run(line, cwd=tmp_path, stdout=subprocess.PIPE, check=True).stdout)
    for case, (coarse, fine) in fixed.items():
        orders = np.log2(np.divide(coarse, fine))  # the adjoint's error still has a term of order 4 at these steps
        assert ((orders > 2.75) & (orders < 3.5)).all(), (case, orders)
    np.testing.assert_allclose(adaptive, 0, atol=1e-7)


@pytest.mark.parametrize(
    ("order", "rows", "weights", "message"),
    [
        (2, [(0.5, 0.5)], (0, 1), "all the stages before"),
        (1, [(1.0,)], (0, 1), "order 2 or more"),
        (4, [(1 / 3,), (-1 / 3, 1), (1, -1, 1)], (1 / 8, 3 / 8, 3 / 8, 1 / 8), "interpolant"),
    ],
)
def test_a_tableau_that_would_give_wrong_results_is_refused(order, rows, weights, message):
    with pytest.raises(ValueError, match=message):
        Tableau(order, rows, weights)


@pytest.mark.parametrize("size", [1, 2, 5, 20])
def test_linear_systems_that_need_pivots_and_their_derivatives(size):
    generator = np.random.default_rng(size)
    matrix, change = generator.normal(size=(2, size, size)) * 10.0 ** generator.integers(-9, 9, (size, 1))
    matrix[0, 0] *= size == 1
    right = matrix @ (x := generator.normal(size=size))
    found, tangent = jax.jit(lambda a: jax.jvp(lambda a: factor(a)(right), (a,), (change,)))(matrix)
    np.testing.assert_allclose(found, x, rtol=1e-9)
    rows = abs(matrix).max(1)
    np.testing.assert_allclose(tangent, -np.linalg.solve(matrix / rows[:, None], change @ x / rows), rtol=1e-8)


@given(
    st.lists(st.floats(0, 1e-9), min_size=1, max_size=30, unique=True).map(sorted),
    st.integers(1, 500),
    st.integers(1, 9),
)
def test_the_grid_lands_on_every_readout(times, steps, parts):
    times = np.array([*times, 2e-9])
    grid = Grid.through(times, steps)
    pieces, readouts = grid.pieces(parts)
    np.testing.assert_allclose((pieces.start + pieces.steps * pieces.dt)[readouts], times, atol=1e-22)
    assert pieces.dt.max() <= 2e-9 / steps * 1.00001
    assert pieces.steps.sum() == grid.steps <= 2 * (steps + len(times))


@pytest.mark.parametrize("name", ["euler", "heun", "rk4", "tsit5", "stiff"])
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_noise_that_depends_on_the_state(name, calculus):
    """State 0 is the Wiener process itself, and state 1 a geometric Brownian motion, known path by path."""
    noise = shem.noiseexp(lambda t, x, p, u: jnp.array([[1.0], [0.8 * x[1]]]), processes=1)
    system = shem.System(
        {}, lambda t, x, p, u: x * jnp.array([0, 0.3]), [0.0, 1.0], 1.0, noise=noise, calculus=calculus
    )
    steps, tolerance = {"euler": (2000, 0.015), "heun": (200, 0.003)}.get(name, (32, 1e-4))
    wiener, value = shem.MonteCarlo(system, NO_TASK, shem.Solver(name, steps)).simulate(samples=64).y.T
    assert 0.7 < wiener.std() < 1.3
    assert abs(np.log(value) - (0.3 - 0.32 * (calculus == "ito") + 0.8 * wiener)).mean() < tolerance


@pytest.mark.parametrize("name", ["euler", "heun", "rk4"])
def test_ornstein_uhlenbeck_statistics_with_mismatched_noise(name, use):
    use("float32")
    noise = shem.noiseexp(lambda t, x, p, u: {"a": p["sigma"], "b": 0.2}, scale=0.5)
    parameters = {"sigma": shem.mismatch(2.0, 0.3)}
    start = {"a": 1.0, "b": jnp.zeros(2), "quiet": 1.0}
    system = shem.System(parameters, lambda t, x, p, u: {k: -2 * v for k, v in x.items()}, start, TIMES, noise=noise)
    y = shem.MonteCarlo(system, shem.Task(None), shem.Solver(name, 300)).simulate(samples=40_000).y
    growth = -np.expm1(-4 * TIMES) / 4
    np.testing.assert_allclose(y["a"].mean(0), np.exp(-2 * TIMES), atol=0.012)
    np.testing.assert_allclose(y["a"].var(0), 1.09 * growth, rtol=0.035)
    np.testing.assert_allclose(np.cov(y["b"][:, 1].T), 0.01 * growth[1] * np.eye(2), atol=1e-4)
    assert y["quiet"].std(0).max() < 1e-3


def test_halving_keeps_the_wiener_path():
    system = shem.System({}, lambda t, x, p, u: 0.0, 0.0, TIMES, noise=shem.noiseexp(lambda t, x, p, u: 1.0))
    experiment = shem.MonteCarlo(system, NO_TASK, shem.Solver("heun", 7))
    np.testing.assert_allclose(experiment.test(halved=True).samples, experiment.test().samples, atol=1e-12)
