"""Circuits of arrays, against closed forms, the built-in studies and ngspice."""

import numpy as np
import pytest
from scipy.linalg import expm

import shem
from shem.circuit.export.behavioural import netlist
from shem.paradigms.obc.model import edges_of, network
from shem.paradigms.obc.options import Options as ObcOptions

HEUN = shem.Solver("heun", 15)
LINEAR = """
readout: 1
parameters:
  W: {init: [[-1, 0.5, 0], [0.3, -2, 1], [0, -0.7, -0.2]], bounds: [-4, 4]}
  mix: [[2, 1], [0, 1]]
inputs:
  start: [1, 2, -1]
states:
  v: {initial: start, drift: W @ v}
  b: {shape: [2], balance: "mix @ b - v[:2]"}
loss: sum(v**2)
"""
W = np.array([[-1, 0.5, 0], [0.3, -2, 1], [0, -0.7, -0.2]])
SPIKING = """
readout: 1
parameters:
  I: [1.7, 2.6, 0]
  W: [[0, 0, 0], [0, 0, 0], [0.1, 0.01, 0]]
states:
  v: {shape: [3], drift: I}
  n: {shape: [3]}
  got: {shape: [3]}
events:
  spike: {when: v > 1, set: {v: 0, n: n + 1, got: got + W @ fired}}
loss: sum(v)
"""
SLOW_PAIRS = [("stiff", "forward"), ("stiff", "backprop"), ("tsit5", "checkpoint"), ("euler", "backprop")]


def final(matrix):
    return expm(matrix) @ [1, 2, -1]


@pytest.mark.parametrize(
    ("solver", "gradient"), [("rk4", "adjoint"), *(pytest.param(*pair, marks=pytest.mark.long) for pair in SLOW_PAIRS)]
)
def test_a_linear_network_and_its_gradient(circuit, objective, solver, gradient):
    text = LINEAR if solver == "stiff" else LINEAR.replace("balance:", "drift:")
    steps = {"rk4": 40, "euler": 20_000}.get(solver)
    function, raw = objective(circuit(text, shem.Solver(solver, steps), gradient=gradient))
    value, gradient, _ = function(raw)
    nudges = 1e-6 * np.eye(9).reshape(9, 3, 3)
    expected = [4 * (sum(final(W + each) ** 2) - sum(final(W - each) ** 2)) / 2e-6 for each in nudges]
    assert value == pytest.approx(sum(final(W) ** 2), rel=3e-4)
    np.testing.assert_allclose(gradient["W"], expected, atol=5e-3)


def test_each_element_has_its_own_mismatch_input_and_noise(circuit):
    y, p, u, _ = circuit(
        """
        readout: 4
        parameters: {G: {shape: [2, 2], value: [1, 10], mismatch: {std: [[0.1], [0.2]]}}}
        inputs: {a: {normal: [0, [1, 3]]}, bit: {shape: [2], choice: [-1, 1]}, row: {choice: [[-1, 1], [1, -1]]}}
        wiener: {processes: [supply]}
        states:
          own: {shape: [2], noise: [1, 2]}
          shared: {shape: [2], noise: {supply: [1, 2]}}
        loss: sum(own)
        """,
        shem.Solver("heun", 2),
    ).simulate(samples=20_000)
    found = np.column_stack([p["G"].reshape(-1, 4), u["a"], u["bit"], u["row"], y["own"][:, 0], y["shared"][:, 0]])
    np.testing.assert_allclose(found.std(0), [0.1, 1, 0.2, 2, 1, 3, 1, 1, 1, 1, 2, 4, 2, 4], rtol=0.02)
    expected = np.eye(14)
    expected[[8, 9, 12, 13], [9, 8, 13, 12]] = -1, -1, 1, 1
    np.testing.assert_allclose(np.corrcoef(found.T), expected, atol=0.03)


@pytest.mark.long
def test_each_neuron_fires_for_itself_and_reaches_the_others(circuit):
    y = circuit(SPIKING).simulate().y
    np.testing.assert_allclose(
        [y[name][0, 0] for name in ("v", "n", "got")], [[0.7, 0.6, 0], [1, 2, 0], [0, 0, 0.12]], atol=1e-7
    )


@pytest.mark.long
def test_the_cnn_is_the_built_in_one(example, objective):
    ours = example("cnn", HEUN, set={"n": 6})

    def image(draw):
        return ours.system.output(0.0, {"x": np.zeros((6, 6))}, nominal, ours.task.sample(draw))["image"]

    nominal = {"A": np.zeros((3, 3, 6, 6)), "n": 6.0}
    study = shem.load_study("cnn", height=6, width=6)
    # A source of mismatch draws by its name, and the file calls the bias Z.
    flaws = shem.Flaws(noise=None, sources=("A", "B"))
    ours, theirs = (
        ours.replace(flaws=flaws),
        shem.MonteCarlo(study.system, shem.Task(study.task.loss, image), HEUN, flaws=flaws),
    )
    times = [0.5, 1, 1.5]
    np.testing.assert_allclose(
        ours.simulate(samples=4, times=times).y["y"], theirs.simulate(samples=4, times=times).y, atol=1e-12
    )
    (first, first_raw), (second, second_raw) = objective(ours), objective(theirs)
    (loss, gradient, _), (expected, wanted, _) = first(first_raw), second(second_raw)
    assert loss == pytest.approx(expected, rel=1e-10)
    assert abs(wanted["A"]).min() > 1e-3
    for own, other in (("a", "A"), ("b", "B"), ("z", "z")):
        np.testing.assert_allclose(gradient[own], wanted[other], rtol=1e-9)


@pytest.mark.long
def test_the_oscillators_are_the_built_in_ones(examples, circuit, objective):
    """With continuous couplings on both sides, since the built-in levels train through random draws."""
    text = (examples / "obc.yaml").read_text().replace("levels: dac", "init: 0, bounds: [-1, 1]")
    ours, edges, numbers = circuit(text, HEUN), edges_of((5, 4), 4), np.arange(20).reshape(5, 4)
    position = {tuple(edge): place for place, edge in enumerate(edges.tolist())}
    across, down = (
        np.vectorize(lambda i, d=d: position[i, i + d])(first) for d, first in ((1, numbers[:, :-1]), (4, numbers[:-1]))
    )
    built_in = network(ObcOptions(amplitude=0.025, rstd=0), np.zeros((1, 5, 4)), edges)
    k = np.random.default_rng(0).uniform(-1, 1, len(edges))
    parameters = {"k": shem.AnalogTrainable(k, (-1, 1)), "lock": shem.AnalogTrainable(1, (0, 10))}
    system = shem.System(parameters, built_in.drift, built_in.initial, 1, noise=built_in.noise)

    def sample(draw):
        u = ours.task.sample(draw)
        return {"phases": u["pattern"] + u["error"], "pattern": u["pattern"]}

    theirs = shem.MonteCarlo(system, shem.Task(shem.load_study("obc").task.loss, sample), HEUN)
    design, times = {"across": k[across], "down": k[down]}, [0.2, 0.6, 1]
    np.testing.assert_allclose(
        ours.simulate(design, 4, times=times).y["x"], theirs.simulate(None, 4, times=times).y, atol=1e-10
    )
    (first, first_raw), (second, second_raw) = objective(ours, design), objective(theirs)
    (loss, gradient, _), (expected, wanted, _) = first(first_raw), second(second_raw)
    assert loss == pytest.approx(expected, rel=1e-9)
    for own, other in (
        ("across", wanted["k"][across.ravel()]),
        ("down", wanted["k"][down.ravel()]),
        ("lock", wanted["lock"]),
    ):
        np.testing.assert_allclose(gradient[own], other, rtol=1e-7, atol=1e-12)


def test_ngspice_runs_the_elements(spice):
    found = spice(LINEAR, W=W)
    np.testing.assert_allclose([found[f"v_{i}"] for i in range(3)], final(W), rtol=1e-3)
    np.testing.assert_allclose([found["b_0"], found["b_1"]], np.linalg.solve([[2, 1], [0, 1]], final(W)[:2]), rtol=1e-3)
    found = spice(SPIKING.replace(", got: got + W @ fired", ""))
    np.testing.assert_allclose(
        [[found[f"{name}_{i}"] for i in range(3)] for name in "vn"], [[0.7, 0.6, 0], [1, 2, 0]], atol=3e-3
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("drift: I", "drift: I", "events.spike uses fired"),
        ("drift: I", "drift: argmax(v)", "uses (argmax|fired)"),
        ("n: {shape: [3]}", "n: {shape: [3]}\n  big: {shape: [2000]}", "2,009 states"),
    ],
)
def test_the_export_names_what_it_cannot_do(read, old, new, message):
    with pytest.raises(shem.ShemError, match=f"{message}.*--format json"):
        netlist(read(SPIKING.replace(old, new)), {})
