"""A graph: one circuit in the language of a paradigm."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from shem.errors import ShemError
from shem.model.adc import ADC
from shem.model.aliases import ChipFunction, Parameter
from shem.model.graph.lowering import Network
from shem.model.graph.paradigm import Paradigm
from shem.model.graph.types import Attribute, Edge, EdgeType, Input, Node, NodeType
from shem.model.system import System

_ANY_NUMBER, _SWITCH = Attribute(float), Attribute(bool)


class Graph:
    """One circuit in the language of a paradigm. `node` and `edge` build it, and `system` lowers it to a `System`.

    An attribute takes a constant, an `Input`, a trainable or one element of one, with or without `mismatch`. Elements
    that are given the same trainable share it, but each gets its own mismatch.

    Args:
        paradigm: The rules for its nodes and edges.

    Example:
        A node at 1 V charges another through a transconductance.

        >>> import shem
        >>> Cell, Gm = shem.NodeType("Cell"), shem.EdgeType("Gm", {"g": shem.Attribute()})
        >>> rules = shem.Paradigm("integrators")
        >>> rules.edge_rule(Gm, Cell, Cell, target=lambda e, s, d, t: e.g * s.x)
        >>> graph = shem.Graph(rules)
        >>> first, second = graph.node(Cell, initial=1.0), graph.node(Cell)
        >>> graph.edge(Gm, first, second, g=0.25)
        >>> system = graph.system(readout=2.0, outputs={"out": second})
        >>> experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y["out"]), shem.Solver("euler", steps=1))
        >>> print(experiment.simulate({}, 1).y["out"])
        [0.5]
    """

    def __init__(self, paradigm: Paradigm) -> None:
        self.paradigm = paradigm
        self._nodes: dict[Node, None] = {}
        self._edges: list[Edge] = []

    def node(
        self,
        type: NodeType,
        /,
        *,
        name: str | None = None,
        initial: Parameter | Input = 0.0,
        initial_dx: Parameter | Input = 0.0,
        **attributes: Parameter | Input,
    ) -> Node:
        """Add a node, and return it.

        Args:
            type: Its type.
            name: Its name in messages.
            initial: Its value at time 0, if its order is 1 or 2.
            initial_dx: Its derivative at time 0, if its order is 2.
            **attributes: One number for each attribute of the type that has no default.
        """
        if not isinstance(type, NodeType):
            raise ShemError(f"A node needs a NodeType, but it was given {type!r}.")
        starts = list({"initial": initial, "initial_dx": initial_dx}.items())
        for key, value in starts[type.order :]:
            if not (isinstance(value, int | float) and value == 0):
                raise ShemError(f"{type} has order {type.order}, so it takes no {key}.")
        values = {key: _ANY_NUMBER.admit(value, f"{type}.{key}") for key, value in starts[: type.order]}
        node = Node(type, name or f"{type}#{len(self._nodes)}", type.admit(attributes) | values)
        self._nodes[node] = None
        return node

    def edge(
        self,
        type: EdgeType,
        source: Node,
        target: Node,
        /,
        *,
        switch: Parameter | Input = True,
        **attributes: Parameter | Input,
    ) -> None:
        """Add an edge of this `type` from the node `source` to `target`. It contributes nothing while `switch` is 0."""
        has_ends = all(isinstance(end, Node) and end in self._nodes for end in (source, target))
        if not (isinstance(type, EdgeType) and has_ends):
            raise ShemError(f"An edge needs an EdgeType and two nodes of its graph, not {(type, source, target)}.")
        edge = Edge(type, source, target, type.admit(attributes) | {"switch": _SWITCH.admit(switch, f"{type}.switch")})
        if not self.paradigm.covers((type, source.type, target.type)):
            raise ShemError(
                f"{edge} is not legal: {self.paradigm.name} has no rule for {type} from {source.type} to {target.type}."
            )
        self._edges.append(edge)

    def system(
        self,
        readout: float | Sequence[float] | np.ndarray,
        outputs: Mapping[str, PyTree] | None = None,
        *,
        adc: Mapping[str, ADC] | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        calculus: str = "ito",
        breakpoints: ChipFunction | None = None,
    ) -> System:
        """Validate the graph, and lower it.

        `outputs` maps names to a node or to nested lists of nodes; by default each node type's name maps to its nodes.
        An `adc` digitises the output of its name. `correlation` is given for pairs of named Wiener processes.
        """
        nodes = list(self._nodes)
        self.paradigm.validate(nodes, self._edges)
        network = Network(self.paradigm, nodes, self._edges, correlation or {})
        if outputs is None:
            outputs = {kind.name: [n for n in nodes if n.type is kind] for kind in dict.fromkeys(n.type for n in nodes)}
        return System(
            network.columns.parameters,
            network.drift,
            network.initial,
            readout,
            output=network.reader(outputs, adc or {}),
            noise=[network] if network.processes else [],
            calculus=calculus,
            breakpoints=breakpoints,
        )
