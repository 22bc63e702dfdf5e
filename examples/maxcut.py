"""An oscillator Ising machine that cuts the Petersen graph, whose largest cut has 12 of its 15 edges."""

import jax.numpy as jnp

import shem

EDGES = [pair for i in range(5) for pair in ((i, (i + 1) % 5), (i, i + 5), (i + 5, (i + 2) % 5 + 5))]

Oscillator = shem.NodeType("Oscillator", {"lock": shem.Attribute(float, (0, 10))})
Coupling = shem.EdgeType("Coupling", {"k": shem.Attribute(float, (-4, 0))})
RealCoupling = shem.EdgeType("RealCoupling", {"k": shem.Attribute(float, (-4, 0), mismatch=0.1)}, parent=Coupling)

ising = shem.Paradigm("ising")
ising.node_rule(Oscillator, lambda n, t: -n.lock * jnp.sin(2 * jnp.pi * n.x), noise=lambda n, t: 0.05)
ising.edge_rule(
    Coupling,
    Oscillator,
    Oscillator,
    source=lambda e, s, d, t: -e.k * jnp.sin(jnp.pi * (s.x - d.x)),
    target=lambda e, s, d, t: -e.k * jnp.sin(jnp.pi * (d.x - s.x)),
)
ising.require(Oscillator, Coupling, at_least=1, at_most=4)

lock = shem.AnalogTrainable(1.0, (0.05, 10), "log", name="lock")
k = shem.AnalogTrainable(-0.2, (-4, -0.1), name="k")
graph = shem.Graph(ising)
nodes = [graph.node(Oscillator, lock=lock, initial=shem.Input("phases", i)) for i in range(10)]
for i, j in EDGES:
    graph.edge(RealCoupling, nodes[i], nodes[j], k=k)
system = graph.system(readout=3.0, outputs={"ends": [[nodes[i], nodes[j]] for i, j in EDGES]})


def uncut(sides):
    return jnp.sum(1 + sides[:, 0] * sides[:, 1]) / 2


task = shem.Task(
    loss=lambda y, p, u: uncut(jnp.sign(jnp.cos(jnp.pi * y["ends"]))),  # edges left uncut; 3 at best
    surrogate=lambda y, p, u: uncut(jnp.cos(jnp.pi * y["ends"])),
    sample=lambda draw: {"phases": draw.uniform(10, 0, 2)},
)
