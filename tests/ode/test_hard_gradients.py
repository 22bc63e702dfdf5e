"""Gradients across edges, under step control, and past overflow."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import shem
from shem.jaxpr.safe_derivatives import with_safe_derivatives

EDGES = """
readout: [2, 4]
parameters:
  delay: {init: 1, bounds: [0, 3]}
  width: {init: 1, bounds: [0, 3]}     # its end falls on a readout, and on the other pulse's start
  period: {init: 1.5, bounds: [1, 3]}
  gate: {init: 3, bounds: [0, 4]}
states:
  a: {drift: "pulse(0, 1, delay, 0, 0, width) - a"}
  b: {drift: "pulse(0, 2, 2, 0, 0, 1, period)"}
  c: {drift: 3 * (t > gate)}
loss: (a + b + c) * (t > 3) * 2
"""


@pytest.mark.parametrize(
    ("solver", "gradient"),
    [
        ("tsit5", "forward"),
        pytest.param("stiff", "backprop", marks=pytest.mark.long),
        ("rk4", "forward"),
        pytest.param("rk4", "checkpoint", marks=pytest.mark.long),
    ],
)
def test_a_trained_edge_has_its_jumps_term(circuit, slopes, solver, gradient):
    value, found = slopes(circuit(EDGES, shem.Solver(solver, 64), gradient=gradient))
    a = math.exp(-2) - math.exp(-3)
    assert value == pytest.approx(a + 3 + 3, rel=1e-5)
    assert found == pytest.approx({"delay": a, "width": math.exp(-2), "period": -2, "gate": -3}, rel=1e-3)


@pytest.mark.long
def test_edges_in_python_with_and_without_breakpoints(slopes):
    parameters = {name: shem.AnalogTrainable(0.3, (0, 1)) for name in ("found", "listed")}

    def drift(t, x, p, u):
        hidden = jax.lax.cond(jnp.heaviside(t - p["listed"], 1.0).astype(bool), lambda: 5.0, lambda: 0.0)
        return jnp.where(t % 0.5 < p["found"], 1.0, 0.0) + hidden

    system = shem.System(parameters, drift, 0.0, 1.0, breakpoints=lambda p, u: [p["listed"]])
    value, found = slopes(shem.MonteCarlo(system, shem.Task(lambda y, p, u: y)))
    assert (value, found) == (pytest.approx(4.1), pytest.approx({"found": 2, "listed": -5}))


def test_a_hard_edge_trains(circuit, trained):
    assert trained(circuit("hard_edge_gradient")).design["width"] == pytest.approx(5e-9, rel=1e-3)


@pytest.mark.parametrize("gradient", ["forward", "backprop"])
def test_the_gradient_is_right_where_stability_limits_the_step(circuit, slopes, gradient):
    experiment = circuit("latch_neuron", shem.Solver("tsit5"), gradient=gradient, flaws=shem.Flaws(None))
    assert slopes(experiment, I=2.2)[1]["I"] == pytest.approx(151.9, rel=0.005)


@pytest.mark.long
def test_the_latch_neuron_trains(circuit, trained):
    """A scan of the test loss has its least at 1.56."""
    result = trained(circuit("latch_neuron"))
    assert (result.design["I"], result.gradient) == (pytest.approx(1.56, abs=0.01), "forward")


@pytest.mark.long
def test_a_logistic_that_overflows_trains(circuit, trained):
    result = trained(circuit("logistic_overflow", shem.Solver("heun", 1024)))
    assert (result.design["th"], result.gradient) == (pytest.approx(0.7, abs=1e-3), "forward")


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_careful_slopes_have_their_closed_form(use, precision):
    use(precision)
    x = jnp.concatenate([jnp.linspace(-1.0, 1.0, 2001), jnp.zeros(1)])
    wide = np.asarray(x, np.float64)
    logistic = 0.5 / np.cosh(np.clip(500 * wide, -300, 300)) ** 2 * 500
    root = 0.5 / np.sqrt(np.where(wide > 0, wide, np.inf))
    cases = [
        (lambda x: 1 / (1 + jnp.exp(-1000 * x)), logistic),
        (lambda x: jnp.tanh(jnp.sinh(1000 * x)) * (abs(x) > 0.5), 0 * wide),
        (lambda x: jnp.minimum(jnp.exp(1000 * x), 2.0) * (x > 0.1), 0 * wide),
        (lambda x: jnp.where(x > 0, jnp.sqrt(x) * 3, x), np.where(wide > 0, 3 * root, 1)),
        (lambda x: jnp.maximum(x, 0.0) ** 0.5, root),
    ]
    for function, expected in cases:
        forward = jax.jit(
            lambda x, f=function: jax.jvp(lambda x: with_safe_derivatives(f, x), (x,), (jnp.ones_like(x),))[1]
        )(x)
        reverse = jax.jit(jax.grad(lambda x, f=function: with_safe_derivatives(f, x).sum()))(x)
        np.testing.assert_allclose([forward, reverse], [expected, expected], rtol=1e-3, atol=1e-4)


def test_shot_noise_that_starts_at_zero(circuit):
    score = circuit("shot_noise_zero").test(samples=8192)
    assert (score.failed, score.loss) == (0, pytest.approx(1.6e-8, rel=0.06))


@pytest.mark.long
def test_a_network_of_kinks_has_its_gradient_under_step_control(circuit, objective, examples):
    text = (examples / "cnn.yaml").read_text().replace("n: 16", "n: 6").replace("readout: 1.5", "readout: 0.5")
    found = []
    for solver in (shem.Solver("rk4", 2000), shem.Solver("tsit5", max_steps=500)):
        function, raw = objective(circuit(text, solver))
        found.append(np.concatenate(list(function(raw).gradient.values())))
    np.testing.assert_allclose(found[1], found[0], atol=2e-3 * abs(found[0]).max())
