import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import shem
from shem import AnalogTrainable, Attribute, DiscreteTrainable, EdgeType, Graph, Input, NodeType, Paradigm, mismatch
from shem.paradigms.obc.model import dac_levels

State = NodeType("State", {"rate": Attribute(float, (-5, 5), default=0.0)})
Wire = EdgeType("Wire", {"g": Attribute(float, (-5, 5), default=1.0)})
RK4 = shem.Solver("rk4", 100)


def linear():
    rules = Paradigm("linear")
    rules.node_rule(State, lambda n, t: n.rate)
    rules.edge_rule(Wire, State, State, target=lambda e, s, d, t: e.g * s.x)
    return rules


def simulate(system, samples=1, sample=None, solver=RK4):
    return shem.MonteCarlo(system, shem.Task(lambda y, p, u: 0.0, sample), solver).simulate(samples=samples)


def pair(name, models):
    """The built-in system, its graph version, their input, the built-in's part of it, and the flaws."""
    random = np.random.default_rng(1)
    if name == "cnn":
        design = {"A": random.normal(size=(3, 3)) / 2, "B": random.normal(size=(3, 3)) / 4, "z": 0.1}
        system = shem.load_study("cnn", height=3, width=4, symmetric=False).system
        return design, system, models["cnn"](design, 3, 4), lambda d: {"image": d.uniform((3, 4), -1, 1)}
    if name == "obc":
        study = shem.load_study("obc")
        design = {"k": random.choice(dac_levels(2), 104), "lock": 0.7}
        graph = models["obc"](design, study.labels["edges"], (10, 6), dac_levels(2))
        return design, study.system, graph, lambda d: {"phases": d.uniform((10, 6))}
    design = {"C": random.uniform(1e-9, 2e-9, 3), "L": random.uniform(1e-9, 2e-9, 2)}
    design |= {key: random.uniform(0.6, 1.5, 2) for key in ("gc_t", "gc_s", "gl_t", "gl_s")}
    system = shem.load_study("tln", branches=3, sections=2).system
    return design, system, models["tln"](design, 3), lambda d: {"challenge": d.integers(2, 3).astype(float)}


@pytest.mark.parametrize("name", ["cnn", "obc", "tln"])
@pytest.mark.long
def test_graph_versions_match_the_built_in_models(name, examples, objective):
    design, system, graph, sample = pair(name, runpy.run_path(examples / "graph_studies.py"))
    own_sample = sample if name == "obc" else lambda draw: jax.tree.leaves(sample(draw))[0]
    flaws, found = shem.Flaws(None, 1.0 if name == "obc" else None), []
    for model, draw in ((system, own_sample), (graph, sample)):
        task = shem.Task(lambda y, p, u: jnp.sin(3 * jax.tree.leaves(y)[0]).sum(), draw)
        experiment = shem.MonteCarlo(model, task, RK4, flaws=flaws)
        function, raw = objective(experiment, design)
        trajectory = experiment.simulate(design, 4, times=model.readout * np.array([0.2, 0.6, 1])).y
        found.append([jax.tree.leaves(trajectory)[0], *(function(raw).gradient[key] for key in design)])
    for built_in, from_graph in zip(*found, strict=True):
        assert abs(built_in).max() > 1e-4
        np.testing.assert_allclose(from_graph, built_in, rtol=1e-7, atol=1e-10)


def test_second_order_product_and_stateless_nodes_with_a_switch():
    Mass = NodeType("Mass", order=2)
    Source = NodeType("Source", {"value": Attribute()}, order=0)
    Mixer = NodeType("Mixer", order=0, reduce="product")
    rules = linear()
    rules.node_rule(Mass, lambda n, t: -4 * n.x - 0 * n.dx)
    rules.node_rule(Source, lambda n, t: n.value)
    for source, target in ((Source, Mixer), (Mass, Mixer), (Mixer, Mixer), (Mixer, State)):
        rules.edge_rule(Wire, source, target, target=lambda e, s, d, t: e.g * s.x)
    graph = Graph(rules)
    mass, last, first, total = graph.node(Mass, initial_dx=2.0), graph.node(Mixer), graph.node(Mixer), graph.node(State)
    graph.edge(Wire, graph.node(Source, value=3.0), first)
    graph.edge(Wire, graph.node(Source, value=Input("u", 1)), first, switch=Input("on"))
    graph.edge(Wire, first, last, g=0.5)
    graph.edge(Wire, mass, last)
    graph.edge(Wire, last, total)
    system = graph.system(1.0, {"total": total, "coarse": [last]}, adc={"coarse": shem.ADC(1, (0, 8))})
    y = simulate(system, 2, lambda draw: {"u": jnp.array([0.0, 5.0]), "on": draw.index}).y
    np.testing.assert_allclose(y["total"], np.array([1.5, 7.5]) * (1 - np.cos(2)) / 2, rtol=1e-7)
    np.testing.assert_array_equal(y["coarse"], [[2], [6]])


def test_a_flawed_part_inherits_and_each_instance_has_its_own_mismatch():
    Flawed = NodeType("Flawed", {"rate": Attribute(mismatch=0.1)}, parent=State)
    rules, shared = linear(), AnalogTrainable(2, (0, 3))
    rules.node_rule(Flawed, noise=lambda n, t: 0.15)
    graph = Graph(rules)
    offset = mismatch(shared, 0.6, "absolute", area=4.0)
    nodes = [
        graph.node(kind, rate=rate)
        for kind, rate in ((State, shared), (Flawed, shared), (Flawed, shared), (State, offset))
    ]
    system = graph.system(1.0, {"x": nodes})
    x = simulate(system, 20_000, solver=shem.Solver("heun", 2)).y["x"]
    assert {name: t.shape for name, t in system.parameters.trainables.items()} == {"State.rate": ()}
    np.testing.assert_allclose(x.mean(0), 2, atol=0.01)
    np.testing.assert_allclose(np.cov(x.T), np.diag([0, 0.0625, 0.0625, 0.09]), atol=0.003)


@pytest.mark.parametrize(
    ("process", "expected"),
    [("node", [[9, 0], [0, 9]]), ("edge", [[5, -5], [-5, 5]]), ("supply", [[9 + 1 + 3, -9 - 1.5], [-10.5, 9]])],
)
def test_whose_wiener_process_the_noise_drives(process, expected):
    Noisy, Supplied, rules = EdgeType("Noisy", parent=Wire), NodeType("Supplied", parent=State), linear()
    noise = {"source_noise": lambda e, s, d, t: e.g, "target_noise": lambda e, s, d, t: -e.g}
    rules.edge_rule(Noisy, State, State, target=lambda *_: 0.0, **noise, process=process)
    rules.node_rule(Supplied, noise=lambda n, t: 1.0, process="ground")
    graph = Graph(rules)
    nodes = [graph.node(Supplied if process == "supply" else State), graph.node(State)]
    for g in (1, 2):
        graph.edge(Noisy, *nodes, g=g)
    system = graph.system(1.0, {"x": nodes}, correlation={("supply", "ground"): 0.5} if process == "supply" else None)
    x = simulate(system, 40_000, solver=shem.Solver("euler", 2)).y["x"]
    np.testing.assert_allclose(np.cov(x.T), expected, atol=0.3)


def ring(size):
    graph = Graph(linear())
    nodes = [graph.node(State, initial=1.0, rate=DiscreteTrainable([0, 1], i % 2)) for i in range(size)]
    for i in range(size):
        graph.edge(Wire, nodes[i - 1], nodes[i], g=mismatch(AnalogTrainable(i / size, (-1, 1)), 0.1) if i % 2 else 0.5)
    return graph.system(1.0)


def test_the_program_does_not_grow_with_the_graph():
    def operations(system):
        parameters, draw = system.parameters, shem.Draw(np.zeros(2, np.uint32), 0)

        def drift(design):
            p = parameters.fabricate(design, parameters.strengths(1.0), draw)
            return system.drift(0.0, system.initial(p, None), p, None)

        return len(jax.make_jaxpr(drift)({name: t.init for name, t in parameters.trainables.items()}).eqns)

    large = ring(2000)
    assert operations(large) == operations(ring(20))
    np.testing.assert_array_equal(large.parameters.trainables["Wire.g"].init, np.arange(1, 2000, 2) / 2000)


def test_illegal_graphs():
    Other, Counter = NodeType("Other", order=0), NodeType("Counter", {"n": Attribute(int, (0, 8))})
    rules = linear()
    rules.edge_rule(Wire, Other, Other, target=lambda e, s, d, t: s.x)
    graph = Graph(rules)
    a, b, c = graph.node(State, name="a"), graph.node(Other), graph.node(Other)

    def refused(message, function, *arguments, **keywords):
        with pytest.raises(shem.ShemError, match=message):
            function(*arguments, **keywords)

    refused("Did you mean 'rate'", graph.node, State, rte=1)
    refused(r"State.rate must stay within \[-5, 5\]", graph.node, State, rate=AnalogTrainable(0, (-9, 9)))
    refused("whole numbers", graph.node, Counter, n=DiscreteTrainable([0.5, 1], 1))
    refused("needs a value", graph.node, Counter)
    refused("no rule for Wire from State to Other", graph.edge, Wire, a, b)
    graph.edge(Wire, b, c)
    graph.edge(Wire, c, b)
    refused("form a cycle", graph.system, 1.0)
    rules.require(State, Wire, "in", at_least=1)
    refused("a has 0 incoming Wire edges, but linear requires at least 1", graph.system, 1.0)
