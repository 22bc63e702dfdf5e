import jax
import jax.numpy as jnp
import numpy as np
import pytest

import shem
from shem.jaxpr.batching import vmap_last
from shem.jaxpr.hoisting import hoist
from shem.paradigms.stencil import neighbour_sum


def pendulum(noise):
    """Nonlinear and driven, with trainables in the drift, the noise and the initial state, in nanoseconds."""
    area = shem.AnalogTrainable(2.0, (1, 4))
    parameters = {
        "area": area,
        "w": shem.mismatch(shem.AnalogTrainable([2e9, 1e9], (1e8, 1e10), "log"), 0.1, area=area),
        "drive": shem.DiscreteTrainable([0, 1, 3], 1),
    }

    def drift(t, x, p, u):
        return {"a": p["w"][0] * x["b"], "b": p["w"][1] * (p["drive"] * jnp.cos(3e9 * t) - jnp.sin(x["a"]) - x["b"])}

    def amplitude(t, x, p, u):
        return {"b": 4e3 * p["area"] * (jnp.cos(x["b"]) if noise == "multiplicative" else 1)}

    def initial(p, u):
        return {"a": u / p["area"], "b": 0.0}

    return shem.System(parameters, drift, initial, [0.4e-9, 1e-9], noise=shem.noiseexp(amplitude) if noise else ())


TASK = shem.Task(lambda y, p, u: 1e-12 * jnp.sum((y["a"] - 1) ** 2 + y["b"] * u), lambda draw: draw.uniform())
CASES = [
    *(
        (s, g, n)
        for s, n in (("heun", None), ("heun", "multiplicative"))
        for g in ("backprop", "checkpoint", "adjoint", "forward")
    ),
    ("euler", "backprop", "multiplicative"),
    ("euler", "adjoint", "additive"),
    ("rk4", "checkpoint", "additive"),
    ("rk4", "adjoint", "multiplicative"),
    pytest.param("tsit5", "backprop", None, marks=pytest.mark.long),
    pytest.param("tsit5", "adjoint", "multiplicative", marks=pytest.mark.long),
    pytest.param("tsit5", "forward", "additive", marks=pytest.mark.long),
    pytest.param("stiff", "checkpoint", None, marks=pytest.mark.long),
]


@pytest.mark.parametrize(("solver", "gradient", "noise"), CASES)
def test_gradients_agree_with_finite_differences(solver, gradient, noise, objective):
    steps = {"euler": 1500, "heun": 185, "rk4": 45}.get(solver, 10)
    experiment = shem.MonteCarlo(pendulum(noise), TASK, shem.Solver(solver, steps, 1e-9, 1e-10), gradient)
    function, raw = objective(experiment)
    found = function(raw).gradient
    tolerance = 3e-3 if gradient == "adjoint" and solver in ("euler", "heun") else 1e-4
    for name, values in raw.items():
        steps = 1e-4 * np.eye(values.size)
        expected = [
            (function(raw | {name: values + h}).value - function(raw | {name: values - h}).value) / 2e-4 for h in steps
        ]
        np.testing.assert_allclose(found[name], expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize(
    ("solver", "gradient", "message"),
    [("euler", "adjoint", "heun, rk4"), ("stiff", "adjoint", "checkpoint"), ("laplace", "backprop", "linear model")],
)
def test_what_cannot_work_is_refused(solver, gradient, message):
    with pytest.raises(shem.ShemError, match=message):
        shem.MonteCarlo(pendulum("multiplicative"), TASK, shem.Solver(solver), gradient)


INDEX = np.array([[2, 0], [2, 1]])


@pytest.mark.parametrize(
    "function",
    [
        lambda x, s: jnp.where(x > s, x * np.arange(4.0), jnp.tanh(s)).sum(0),
        lambda x, s: jnp.stack([jnp.roll(x, 1, 1), jnp.pad(x, 1)[:3, 2:], x[::-1]]).reshape(9, 4) * s,
        lambda x, s: jnp.zeros((5, 4)).at[INDEX].add(x[INDEX] * s) + jnp.concatenate([x, np.ones((2, 4))]).max(),
        lambda x, s: jax.nn.softmax(x.T @ x, axis=0)[(s > 0).astype(int)] + jax.nn.relu(x[0]) + jnp.cumsum(x[1]),
        lambda x, s: jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y) * s, x),
        lambda x, s: neighbour_sum({(0, 1): x * s, (-1, 1): jnp.ones((3, 4))}, jnp.sin(x)),
    ],
)
def test_lanewise_is_vmap(function):
    arguments = tuple(jnp.asarray(np.random.default_rng(0).normal(size=shape)) for shape in ((3, 4, 4), 4))
    found = []
    for mapped in (lambda *a: vmap_last(function, *a), jax.vmap(function, -1, -1)):
        value, pull_back = jax.vjp(jax.jit(mapped), *arguments)
        found.append([value, *pull_back(jnp.cos(value))])
    for ours, plain in zip(*found, strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-12)


def test_hoisting_keeps_values_and_gradients_and_leaves_one_invariant():
    def function(weights, x):
        return jnp.sin(x * (weights**2).sum() + np.arange(3.0)).sum()

    def hoisted(weights, x):
        rest, invariants = hoist(lambda x: function(weights, x), x)
        assert [value.shape for value in invariants] == [()]
        return rest(invariants, x)

    arguments = (jnp.array([1.0, 2.0]), jnp.array([0.1, 0.2, 0.3]))
    ours, plain = (jax.tree.leaves(jax.value_and_grad(each, (0, 1))(*arguments)) for each in (hoisted, function))
    np.testing.assert_allclose(np.hstack(ours), np.hstack(plain))
