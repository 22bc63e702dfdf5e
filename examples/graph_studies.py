"""The three built-in studies' hardware, written in the graph language. Each function returns a System."""

import itertools

import jax.numpy as jnp
import numpy as np

from shem import AnalogTrainable, Attribute, DiscreteTrainable, EdgeType, Graph, Input, NodeType, Paradigm, mismatch


def cnn(design, height, width, rstd=0.1):
    """Reads the input "image", and gives "cells"."""
    Cell = NodeType("Cell", {"z": Attribute(mismatch=rstd)})
    Output = NodeType("Output", order=0)
    Pixel = NodeType("Pixel", {"value": Attribute()}, order=0)
    Saturation, Weight = EdgeType("Saturation"), EdgeType("Weight", {"g": Attribute(mismatch=rstd)})
    rules = Paradigm("cnn")
    rules.node_rule(Cell, lambda n, t: n.z - n.x)
    rules.node_rule(Pixel, lambda n, t: n.value)
    rules.edge_rule(Saturation, Cell, Output, target=lambda e, s, d, t: jnp.clip(s.x, -1, 1))
    for source in (Output, Pixel):
        rules.edge_rule(Weight, source, Cell, target=lambda e, s, d, t: e.g * s.x)

    A, B, z = (AnalogTrainable(design[name], (-10, 10), name=name) for name in "ABz")
    graph, places = Graph(rules), list(itertools.product(range(height), range(width)))
    cells = {place: graph.node(Cell, z=z) for place in places}
    outputs = {place: graph.node(Output) for place in places}
    pixels = {place: graph.node(Pixel, value=Input("image", place)) for place in places}
    for i, j in places:
        graph.edge(Saturation, cells[i, j], outputs[i, j])
        for m, n in itertools.product(range(3), repeat=2):
            if (neighbour := (1 + i - m, 1 + j - n)) in cells:
                graph.edge(Weight, outputs[neighbour], cells[i, j], g=A[m, n])
                graph.edge(Weight, pixels[neighbour], cells[i, j], g=B[m, n])
    return graph.system(1.5, {"cells": [[outputs[i, j] for j in range(width)] for i in range(height)]})


def obc(design, edges, shape, levels, alpha=0.025):
    """Starts from the input "phases", and gives "phases". Each coupling adds α to both its ends' noise."""
    Oscillator, Coupling = NodeType("Oscillator", {"lock": Attribute()}), EdgeType("Coupling", {"k": Attribute()})
    rules = Paradigm("obc")
    rules.node_rule(Oscillator, lambda n, t: -n.lock * jnp.sin(2 * jnp.pi * n.x))
    rules.edge_rule(
        Coupling,
        Oscillator,
        Oscillator,
        source=lambda e, s, d, t: -e.k * jnp.sin(jnp.pi * (s.x - d.x)),
        target=lambda e, s, d, t: e.k * jnp.sin(jnp.pi * (s.x - d.x)),
        source_noise=lambda e, s, d, t: alpha,
        target_noise=lambda e, s, d, t: alpha,
    )

    k = DiscreteTrainable(levels, design["k"], name="k")
    lock = AnalogTrainable(design["lock"], (-10, 10), rate=0.1, name="lock")
    graph = Graph(rules)
    nodes = [graph.node(Oscillator, lock=lock, initial=Input("phases", place)) for place in np.ndindex(shape)]
    for number, (i, j) in enumerate(edges):
        graph.edge(Coupling, nodes[i], nodes[j], k=k[number])
    return graph.system(1.0, {"phases": np.reshape(nodes, shape).tolist()})


def tln(design, branches, rstd=0.1):
    """The input "challenge" switches the branches, and "centres" are the two stars' centre voltages."""
    Voltage = NodeType("Voltage", {"C": Attribute(float, (0, 1)), "driven": Attribute(bool, default=False)})
    Current = NodeType("Current", {"L": Attribute(float, (0, 1))})
    Link = EdgeType("Link", {"gc": Attribute(mismatch=rstd), "gl": Attribute(mismatch=rstd)})
    rules = Paradigm("tln")
    rules.node_rule(Voltage, lambda n, t: n.driven * jnp.clip(jnp.minimum(t, 2e-9 - t) / 0.5e-9, 0, 1) / n.C)
    rules.edge_rule(
        Link, Voltage, Current, source=lambda e, s, d, t: -e.gc * d.x / s.C, target=lambda e, s, d, t: e.gl * s.x / d.L
    )
    rules.edge_rule(
        Link, Current, Voltage, source=lambda e, s, d, t: -e.gl * d.x / s.L, target=lambda e, s, d, t: e.gc * s.x / d.C
    )
    rules.require(Current, Link, "in", at_least=1, at_most=1)

    bounds = {name: (1e-10, 1e-8) if name in ("C", "L") else (0.5, 2) for name in design}
    p = {name: AnalogTrainable(value, bounds[name], name=name) for name, value in design.items()}
    graph = Graph(rules)
    centres = [graph.node(Voltage, C=mismatch(p["C"][0], rstd), driven=True) for _ in range(2)]
    for behind, branch in itertools.product(centres, range(branches)):
        for i in range(len(design["L"])):
            current = graph.node(Current, L=mismatch(p["L"][i], rstd))
            switch = Input("challenge", branch) if i == 0 else True
            graph.edge(Link, behind, current, gc=p["gc_s"][i], gl=p["gl_t"][i], switch=switch)
            behind = graph.node(Voltage, C=mismatch(p["C"][i + 1], rstd))
            graph.edge(Link, current, behind, gc=p["gc_t"][i], gl=p["gl_s"][i])
    return graph.system(10e-9, {"centres": centres})
