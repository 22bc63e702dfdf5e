"""Nodes and edges in groups that follow the same rule, so that each group is one gather and one scatter."""

import graphlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shem.errors import ShemError, suggest
from shem.model.graph.columns import Column, Columns
from shem.model.graph.paradigm import Paradigm, Term
from shem.model.graph.types import Edge, ElementType, Node, NodeType


class View:
    """What a rule sees of a group of elements. A value is computed only if the rule reads it."""

    def __init__(self, kind: ElementType, values: Mapping[str, Any]) -> None:
        self.__kind, self.__values = kind, values

    def __getattr__(self, name: str) -> Any:
        if name in self.__values:
            return self.__values[name]()
        if name == "x" and isinstance(self.__kind, NodeType):
            raise ShemError(
                f"A contribution to {self.__kind}, which has no state, cannot read the value that it makes."
            )
        raise ShemError(f"A rule reads '{name}', which {self.__kind} does not have. {suggest(name, self.__values)}")


@dataclass(frozen=True, eq=False)
class Block:
    """The nodes of one type; for a type without state, those at one depth of dependence."""

    type: NodeType
    depth: int
    nodes: list[Node]
    columns: dict[str, Column]


@dataclass(frozen=True, eq=False)
class Group:
    """Elements with one rule. `ends` gives the block and the positions in it of their source and target, or "own"."""

    type: ElementType
    size: int
    ends: dict[str, tuple[Block, np.ndarray]]
    columns: dict[str, Column]
    terms: dict[str, tuple[Term, str | None]]


def _columns(kind: ElementType, elements: Sequence[Node] | Sequence[Edge], columns: Columns) -> dict[str, Column]:
    values = {key: [element.values[key] for element in elements] for key in elements[0].values}
    if all(switch is True for switch in values.get("switch", [None])):
        del values["switch"]
    return {key: columns.add(f"{kind}.{key}", column) for key, column in values.items()}


def _depths(paradigm: Paradigm, nodes: Sequence[Node], edges: Sequence[Edge]) -> dict[Node, int]:
    """1 for a node without state that reads only states, 2 for one that reads such nodes, and so on."""
    reads: dict[Node, set[Node]] = {node: set() for node in nodes if node.type.order == 0}
    for edge in edges:
        if edge.source in reads and edge.target in reads and edge.source is not edge.target:
            terms = paradigm.terms((edge.type, edge.source.type, edge.target.type))
            for part, near, far in (("source", edge.source, edge.target), ("target", edge.target, edge.source)):
                reads[near] |= {far} if part in terms else set()
    depths: dict[Node, int] = {}
    try:
        for node in graphlib.TopologicalSorter(reads).static_order():
            depths[node] = 1 + max((depths[other] for other in reads[node]), default=0)
    except graphlib.CycleError as error:
        cycle = " → ".join(map(str, error.args[1][:12]))
        raise ShemError(f"Nodes without state form a cycle: {cycle}. Give one of them a state.") from None
    return depths


def arrange(
    paradigm: Paradigm, nodes: Sequence[Node], edges: Sequence[Edge], columns: Columns
) -> tuple[list[Block], list[Group]]:
    """The blocks in the order of evaluation, and the groups of contributions to them."""
    kinds = {node.type for node in nodes} | {edge.type for edge in edges}
    if len({kind.name for kind in kinds}) < len(kinds):
        raise ShemError(f"Each type in a graph needs its own name, but they are {sorted(map(str, kinds))}.")
    depths, by_block = _depths(paradigm, nodes, edges), defaultdict(list)
    for node in nodes:
        by_block[node.type, depths.get(node, 0)].append(node)
    blocks = [
        Block(kind, depth, members, _columns(kind, members, columns)) for (kind, depth), members in by_block.items()
    ]
    place = {node: (block, position) for block in blocks for position, node in enumerate(block.nodes)}
    groups = [
        Group(
            block.type,
            len(block.nodes),
            {"own": (block, np.arange(len(block.nodes)))},
            {},
            paradigm.terms((block.type,)),
        )
        for block in blocks
    ]
    by_group = defaultdict(list)
    for edge in edges:
        by_group[edge.type, place[edge.source][0], place[edge.target][0]].append(edge)
    for (kind, source, target), members in by_group.items():
        ends = {
            "source": (source, np.array([place[edge.source][1] for edge in members], np.int32)),
            "target": (target, np.array([place[edge.target][1] for edge in members], np.int32)),
        }
        terms = paradigm.terms((kind, source.type, target.type))
        groups.append(Group(kind, len(members), ends, _columns(kind, members, columns), terms))
    return sorted(blocks, key=lambda block: block.depth), groups
