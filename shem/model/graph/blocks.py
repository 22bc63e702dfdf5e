"""Nodes and edges in groups that follow the same rule, so that each group is one gather and one scatter."""

import graphlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shem.errors import ShemError
from shem.model.graph.columns import Column, Columns
from shem.model.graph.paradigm import Paradigm, Term
from shem.model.graph.types import Edge, ElementType, Node, NodeType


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
    terms: dict[str, Term]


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
                if part in terms:
                    reads[near].add(far)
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
    blocks = [Block(kind, depth, alike, _columns(kind, alike, columns)) for (kind, depth), alike in by_block.items()]
    block_of = {node: block for block in blocks for node in block.nodes}
    position = {node: number for block in blocks for number, node in enumerate(block.nodes)}
    groups = []
    for block in blocks:
        ends = {"own": (block, np.arange(len(block.nodes)))}
        groups.append(Group(block.type, len(block.nodes), ends, {}, paradigm.terms((block.type,))))
    by_group = defaultdict(list)
    for edge in edges:
        by_group[edge.type, block_of[edge.source], block_of[edge.target]].append(edge)
    for (kind, source, target), members in by_group.items():
        ends = {
            "source": (source, np.array([position[edge.source] for edge in members], np.int32)),
            "target": (target, np.array([position[edge.target] for edge in members], np.int32)),
        }
        terms = paradigm.terms((kind, source.type, target.type))
        groups.append(Group(kind, len(members), ends, _columns(kind, members, columns), terms))
    return sorted(blocks, key=lambda block: block.depth), groups
