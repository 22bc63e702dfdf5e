"""A paradigm of the graph language: what edges and nodes contribute, and which connections are legal."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jax.typing import ArrayLike
from jaxtyping import Array

from shem.errors import ShemError, check_choice
from shem.model.graph.types import Edge, EdgeType, ElementType, Node, NodeType, View

NodeTerm = Callable[[View, Array], ArrayLike]  # of a node and the time: (n, t)
EdgeTerm = Callable[[View, View, View, Array], ArrayLike]  # of an edge, its source, its target and the time


class Term(NamedTuple):
    """One function of a rule, with the Wiener process that it drives if it is noise."""

    function: Callable[..., ArrayLike]
    process: str | None = None


@dataclass(frozen=True)
class _Requirement:
    node: NodeType
    edge: EdgeType
    direction: str
    other: NodeType | None
    at_least: int
    at_most: int | None

    def check(self, node: Node, edges: Sequence[Edge], paradigm: str) -> None:
        def counts(edge: Edge, direction: str, near: Node, far: Node) -> bool:
            right_end = near is node and self.direction in (direction, "any")
            return right_end and self.edge in edge.type.lineage and self.other in (None, *far.type.lineage)

        count = sum(counts(e, "out", e.source, e.target) or counts(e, "in", e.target, e.source) for e in edges)
        if count < self.at_least or (self.at_most is not None and count > self.at_most):
            way = {"in": "incoming ", "out": "outgoing ", "any": ""}[self.direction]
            limit = f"at least {self.at_least}" if count < self.at_least else f"at most {self.at_most}"
            other = f" with {self.other} nodes" if self.other else ""
            raise ShemError(f"{node} has {count} {way}{self.edge} edges{other}, but {paradigm} requires {limit}.")


class Paradigm:
    """The rules of a family of circuits: what nodes and edges contribute, and which connections are legal.

    A rule's terms are written for one element, in `jax.numpy`. They see its attributes, a node's value `x`, and a
    second-order node's derivative `dx`. A rule covers the types that inherit from its own, and the most specific rule
    decides each of the terms.

    Args:
        name: Its name in messages.

    Example:
        >>> import shem
        >>> Cell, Gm = shem.NodeType("Cell"), shem.EdgeType("Gm", {"g": shem.Attribute()})
        >>> rules = shem.Paradigm("chain")
        >>> rules.node_rule(Cell, lambda n, t: -n.x)
        >>> rules.edge_rule(Gm, Cell, Cell, target=lambda e, s, d, t: e.g * s.x)
        >>> rules.require(Cell, Gm, "in", at_least=1)
        >>> graph = shem.Graph(rules)
        >>> cell = graph.node(Cell, name="alone")
        >>> graph.system(readout=1.0)
        Traceback (most recent call last):
        shem.errors.ShemError: alone has 0 incoming Gm edges, but chain requires at least 1.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._rules: dict[tuple[ElementType, ...], dict[str, Term]] = {}
        self._requirements: list[_Requirement] = []

    def edge_rule(
        self,
        edge: EdgeType,
        source_type: NodeType,
        target_type: NodeType,
        *,
        source: EdgeTerm | None = None,
        target: EdgeTerm | None = None,
        source_noise: EdgeTerm | None = None,
        target_noise: EdgeTerm | None = None,
        process: str = "node",
    ) -> None:
        """What such an edge contributes to each end, and adds to its noise amplitude, as functions of (e, s, d, t).

        The noise drives the Wiener `process` of the "node", so that amplitudes add; or one of the "edge"'s own, so that
        powers add, and which both its ends share; or one that the whole graph shares under any other name.
        """
        noise = {"source_noise": source_noise, "target_noise": target_noise}
        self._add((edge, source_type, target_type), {"source": source, "target": target}, noise, process)

    def node_rule(
        self, node: NodeType, own: NodeTerm | None = None, *, noise: NodeTerm | None = None, process: str = "node"
    ) -> None:
        """What such a node contributes to itself, and its noise amplitude, as functions of (n, t)."""
        self._add((node,), {"own": own}, {"own_noise": noise}, process)

    def _add(self, types: tuple[ElementType, ...], terms: dict, noise: dict, process: str) -> None:
        if [type(each) for each in types] not in ([NodeType], [EdgeType, NodeType, NodeType]):
            raise ShemError(f"A rule is for a node type, or for an edge type and two node types, not for {types}.")
        if types in self._rules:
            raise ShemError(f"The paradigm {self.name} has a rule for {types} already.")
        self._rules[types] = {part: Term(term) for part, term in terms.items() if term is not None}
        self._rules[types] |= {part: Term(term, process) for part, term in noise.items() if term is not None}

    def require(
        self,
        node: NodeType,
        edge: EdgeType,
        direction: str = "any",
        *,
        other: NodeType | None = None,
        at_least: int = 0,
        at_most: int | None = None,
    ) -> None:
        """Limit how many such edges come "in" to each such node, go "out" of it, or "any", with `other` nodes."""
        check_choice("direction", direction, ("in", "out", "any"))
        self._requirements.append(_Requirement(node, edge, direction, other, at_least, at_most))

    def covers(self, types: tuple[ElementType, ...]) -> list[tuple[ElementType, ...]]:
        """The types of the rules that apply."""
        return [
            key
            for key in self._rules
            if len(key) == len(types) and all(base in each.lineage for base, each in zip(key, types, strict=True))
        ]

    def terms(self, types: tuple[ElementType, ...]) -> dict[str, Term]:
        """Each part's function, and its Wiener process if it is noise."""
        chosen = {}
        for part in sorted({part for key in self.covers(types) for part in self._rules[key]}):
            fitting = [key for key in self.covers(types) if part in self._rules[key]]
            best = [key for key in fitting if set(fitting) <= set(self.covers(key))]
            if not best:
                raise ShemError(f"The rules for {fitting} all fit {types}, and none is most specific. Add one for it.")
            chosen[part] = self._rules[best[0]][part]
        return chosen

    def validate(self, nodes: Sequence[Node], edges: Sequence[Edge]) -> None:
        touching = defaultdict(list)
        for edge in edges:
            for node in {edge.source, edge.target}:
                touching[node].append(edge)
        for requirement, node in itertools.product(self._requirements, nodes):
            if requirement.node in node.type.lineage:
                requirement.check(node, touching[node], self.name)
