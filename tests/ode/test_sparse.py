"""Large stiff circuits: which states are coupled, the elimination, and whole runs against the matrix exponential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import shem
from shem.engines.ode.linalg.jacobian import Dense, Sparse
from shem.engines.ode.linalg.sparse import Elimination
from shem.engines.ode.methods.rosenbrock import Rodas
from shem.jaxpr.sparsity import coupling, states_in
from shem.jaxpr.traced import Depends, TracedFunction

ORDER = np.array([3, 3, 0, 5, 1, 2])
BAND = np.eye(6, k=1) - 2 * np.eye(6, k=-2)
UNDERSTOOD = {
    "stencil": lambda x, p: jnp.diff(jnp.pad(jnp.tanh(p * x), 1), 2),
    "roll": lambda x, p: jnp.roll(x, 2) * x[::-1],
    "gather": lambda x, p: x[ORDER] ** 2,
    "scatter": lambda x, p: jnp.zeros(6).at[ORDER].add(jnp.exp(x)),
    "matrix": lambda x, p: BAND @ x + jnp.sin(x) @ BAND,
    "mask": lambda x, p: (BAND * jnp.sin(x[:, None] - 2 * x)).sum(1),
    "blocks": lambda x, p: jnp.einsum("bij,bj->bi", p * jnp.ones((3, 2, 2)), x.reshape(3, 2)).T.ravel(),
    "custom derivative": lambda x, p: jax.nn.softplus(x) + jax.nn.relu(x[0]),
    "scalars": lambda x, p: jnp.stack([x[(i + 1) % 6] * x[i] for i in range(6)]),
    "no state": lambda x, p: p * jnp.ones(6),
}
OTHERS = {
    "sum so far": lambda x, p: jnp.cumsum(x),
    "index from a parameter": lambda x, p: x[(ORDER + p.astype(int)) % 6],
    "index from a state": lambda x, p: x[jnp.argsort(x)],
    "set": lambda x, p: x.at[1:3].set(x[4:] * p),
    "loop": lambda x, p: jax.lax.fori_loop(0, 2, lambda _, x: jnp.roll(x, 1), x),
    "weights that start at 0": lambda x, p: (BAND + p - 1) @ x,
}


def entries_of(matrix):
    return [set(np.flatnonzero(row).tolist()) for row in np.asarray(matrix)]


def found_and_true(function):
    x = np.random.default_rng(0).uniform(0.1, 1, 6)
    traced = TracedFunction(lambda t, x, p: function(x, p), (0.0, x, 1.0), (Depends.TIME, Depends.STATE, Depends.CHIP))
    slopes = jax.jit(jax.jacfwd(function))(x, 2.5)
    return list(map(states_in, coupling(traced, [(6,)]))), entries_of(slopes)


@pytest.mark.parametrize("name", UNDERSTOOD)
def test_the_coupling_is_that_of_the_jacobian(name):
    found, true = found_and_true(UNDERSTOOD[name])
    assert found == true


@pytest.mark.parametrize("name", OTHERS)
def test_no_coupling_is_missed(name):
    assert all(found >= true for found, true in zip(*found_and_true(OTHERS[name]), strict=True))


@settings(max_examples=5)
@given(st.integers(9, 60), st.integers(0, 2**32))
def test_elimination_solves_any_sparse_system(size, seed):
    generator = np.random.default_rng(seed)
    pattern = generator.random((size, size)) < generator.uniform(0, 3 / size)
    pattern[generator.integers(size)] |= generator.random() < 0.5  # a node that sees all others
    matrix = pattern * generator.normal(size=(size, size)) + 20 * np.eye(size)
    rows, columns = np.nonzero(matrix)
    entries, right = list(zip(rows.tolist(), columns.tolist(), strict=True)), generator.normal(size=size)
    elimination = Elimination(entries, generator.random(size) < 0.9)
    found = jax.jit(lambda values: elimination.factor(values)(jnp.asarray(right)))(matrix[rows, columns])
    assert elimination.core < size
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-13)


def test_a_step_with_a_vanishing_pivot_is_right_or_reports_its_error():
    matrix = np.eye(14, k=1) - np.eye(14, k=-1) + np.diag([4 - 4e-16 * 4, *[-1] * 13])
    start, sparse = np.cos(np.arange(14)), Sparse(entries_of(matrix), np.zeros(14, bool))
    dense, found = (
        jax.jit(lambda y, each=each: Rodas(jacobian=each).unit_step(lambda _, y: matrix @ y, y))(start)
        for each in (Dense(14), sparse)
    )
    assert abs(found.end - dense.end).max() > 1e-3
    assert found.error.max() > abs(found.end - dense.end).max()


def chain(size):
    return np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)


def rc_ladder():
    return np.geomspace(1e2, 1e6, 200)[:, None] * chain(200)


def rc_mesh():
    return np.geomspace(1e1, 1e6, 64)[:, None] * (np.kron(chain(8), np.eye(8)) + np.kron(np.eye(8), chain(8)))


def lc_line():
    """All voltages come before all currents, so neighbours are far apart in the vector."""
    difference, rates = np.eye(15) - np.eye(15, k=1), np.geomspace(30, 1e6, 15)[:, None]
    return np.block([[-np.eye(15), rates * difference], [-rates * difference.T, -0.5 * np.diagflat(rates)]])


@pytest.mark.parametrize(
    ("build", "gradient"),
    [
        (rc_ladder, "forward"),
        pytest.param(rc_mesh, "forward", marks=pytest.mark.long),
        pytest.param(lc_line, "backprop", marks=pytest.mark.long),
    ],
)
def test_a_network_and_its_gradient(build, gradient, slopes):
    matrix = build()
    start = np.cos(np.arange(len(matrix)) / 20)
    parameters = {"g": shem.AnalogTrainable(1, (0.5, 2))}
    system = shem.System(parameters, lambda t, x, p, u: p["g"] * (matrix @ x), start, 0.05)
    experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y[2]), shem.Solver("stiff"), gradient=gradient)
    assert experiment.equations.programs.dynamics.jacobian.core <= len(matrix) / 3
    end = expm(0.05 * matrix) @ start
    value, found = slopes(experiment)
    assert (value, found["g"]) == pytest.approx((end[2], 0.05 * (matrix @ end)[2]), rel=1e-4)


PUMP = """
readout: 20u
parameters:
  C: {init: 1n, bounds: [100p, 10n], scale: log}
  load: {init: 100k, bounds: [10k, 1meg], scale: log}
signals:
  clock: pulse(-1, 1, 0.5u, 50n, 50n, 1u, 2u)
  node: v + clock * (1 - 2 * mod(range(14), 2))
  diode: 1p * (exp(min(-diff(concatenate([2], node)) / 26m, 30)) - 1)
states:
  v: {shape: [14], drift: "(diode - shift(diode, -1) - (range(14) == 13) * (node - out) / 1k) / C"}
  out: {balance: "(node[13] - out) / 1k - out / load"}
loss: out + v[1]
"""


@pytest.mark.long
def test_a_charge_pump_with_a_balance_agrees_with_scipy(circuit, slopes):
    def loss(capacitance, load):
        corners = (0.5e-6 + 2e-6 * np.arange(10)[:, None] + [0, 50e-9, 1.05e-6, 1.1e-6]).ravel()

        def nodes(t, v):
            return v + np.interp(t, corners, np.tile([-1, 1, 1, -1], 10)) * (-1) ** np.arange(14)

        def rates(t, v):
            node = nodes(t, v)
            diode = 1e-12 * np.expm1(np.minimum(-np.diff(node, prepend=2) / 26e-3, 30))
            return -np.diff(diode, append=node[-1] / (1e3 + load)) / capacitance

        v = np.zeros(14)
        for span in zip([0, *corners], [*corners, 20e-6], strict=True):
            v = solve_ivp(rates, span, v, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
        return nodes(20e-6, v)[-1] * load / (1e3 + load) + v[1]

    experiment = circuit(PUMP)
    assert isinstance(experiment.equations.programs.dynamics.jacobian, Sparse)
    value, found = slopes(experiment)
    assert value == pytest.approx(loss(1e-9, 1e5), rel=1e-4)
    assert found["C"] == pytest.approx((loss(1.001e-9, 1e5) - loss(0.999e-9, 1e5)) / 2e-12, rel=5e-3)
    assert found["load"] == pytest.approx((loss(1e-9, 1.001e5) - loss(1e-9, 0.999e5)) / 200, rel=5e-3)
