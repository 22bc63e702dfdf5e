"""The equations of a graph, on arrays. The state holds each node type's values, and their derivatives under `name'`."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from shem.errors import ShemError
from shem.model.adc import ADC
from shem.model.aliases import ChipValues, Output
from shem.model.graph.blocks import Block, Group, arrange
from shem.model.graph.columns import Columns, take
from shem.model.graph.paradigm import Paradigm
from shem.model.graph.types import Edge, Node, View
from shem.model.noise.white import Noise, mixing_matrix
from shem.model.values import check_known

State = dict[str, Array]
Owner = str | Block | Group  # of Wiener processes: a name has one, and the others one for each of their elements


def _keys(block: Block) -> list[str]:
    return [block.type.name, f"{block.type}'"][: block.type.order]


def _collect(values: Array, index: np.ndarray, size: int, product: bool = False) -> Array:
    """For each of `size` nodes, the sum or the product of the values whose index it is."""
    if np.array_equal(index, np.arange(size)):
        return values
    if not product:
        return jnp.zeros(size).at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    # JAX cannot differentiate a scattered product, so each node gathers its factors, padded with ones.
    order = np.argsort(index, kind="stable")
    rank = np.arange(len(index)) - np.searchsorted(index[order], index[order])
    table = np.full((rank.max() + 1, size), len(index))
    table[rank, index[order]] = order
    return take(jnp.append(values, 1.0), table).prod(0)


class _Evaluation:
    """One sample's graph at one time."""

    def __init__(self, network: "Network", t: Array, x: State, p: ChipValues, u: PyTree) -> None:
        self._network, self._t, self._p, self._u = network, t, p, u
        self.values: dict[Block, dict[str, Array]] = {}
        for block in network.blocks:
            self.values[block] = {name: x[key] for name, key in zip(("x", "dx"), _keys(block), strict=False)}
        for block in network.blocks:
            if block.type.order == 0:
                self.values[block]["x"] = self.total(block)

    def total(self, block: Block) -> Array:
        product, size = block.type.reduce == "product", len(block.nodes)
        parts = [
            _collect(self.term(group, end, float(product)), index, size, product)
            for group in self._network.groups
            for end, (target, index) in group.ends.items()
            if target is block and end in group.terms
        ]
        return reduce(operator.mul if product else operator.add, parts) if parts else jnp.full(size, float(product))

    def term(self, group: Group, part: str, switched_off: float) -> Array:
        views = [self._node_view(block, index) for block, index in group.ends.values()]
        attributes = {name: partial(column, self._p, self._u) for name, column in group.columns.items()}
        edge = [] if "own" in group.ends else [View(group.type, attributes)]
        value = jnp.broadcast_to(jnp.asarray(group.terms[part].function(*edge, *views, self._t), float), group.size)
        if "switch" not in attributes:
            return value
        # A product and not a choice, so that a switch can be a DiscreteTrainable.
        return attributes["switch"]() * value + (1 - attributes["switch"]()) * switched_off

    def _node_view(self, block: Block, index: np.ndarray) -> View:
        arrays = {name: column(self._p, self._u) for name, column in block.columns.items()} | self.values[block]
        return View(block.type, {name: partial(take, array, index) for name, array in arrays.items()})


class Network(Noise):
    """A graph's drift, initial state and outputs. It is also its one noise term, over all its Wiener processes."""

    scale = 1.0

    def __init__(
        self,
        paradigm: Paradigm,
        nodes: Sequence[Node],
        edges: Sequence[Edge],
        correlation: Mapping[tuple[str, str], float],
    ) -> None:
        if not any(node.type.order for node in nodes):
            raise ShemError("A graph needs at least one node with a state.")
        self.columns = Columns()
        self.blocks, self.groups = arrange(paradigm, nodes, edges, self.columns)
        self._stateful = [block for block in self.blocks if block.type.order]
        # The named processes come first.
        owners = dict.fromkeys(owner for *_, owner in self._noise_terms())
        named = [owner for owner in owners if isinstance(owner, str)]
        self._first: dict[Owner, int] = {name: number for number, name in enumerate(named)}
        self.processes = len(named)
        for owner in (owner for owner in owners if not isinstance(owner, str)):
            self._first[owner] = self.processes
            self.processes += len(owner.nodes) if isinstance(owner, Block) else owner.size
        matrix = np.eye(len(named))
        for pair, value in correlation.items():
            check_known("The correlation", pair, named, "rule's process")
            first, second = map(named.index, pair)
            matrix[first, second] = matrix[second, first] = value
        self._mixing = mixing_matrix(matrix) if correlation else None

    def _noise_terms(self) -> Iterator[tuple[Group, str, Block, np.ndarray, Owner]]:
        for group in self.groups:
            for end, (block, index) in group.ends.items():
                if f"{end}_noise" in group.terms:
                    if block.type.order == 0:
                        raise ShemError(f"{block.type} has no state, so a rule cannot add noise to it.")
                    process = str(group.terms[f"{end}_noise"].process)
                    owner = block if process == "node" else group if process == "edge" else process
                    yield group, f"{end}_noise", block, index, owner

    def initial(self, p: ChipValues, u: PyTree) -> State:
        return {
            key: block.columns[column](p, u)
            for block in self._stateful
            for key, column in zip(_keys(block), ("initial", "initial_dx"), strict=False)
        }

    def drift(self, t: Array, x: State, p: ChipValues, u: PyTree) -> State:
        evaluation, rates = _Evaluation(self, t, x, p, u), dict(x)
        for block in self._stateful:
            keys = _keys(block)
            rates |= dict(zip(keys, [*(x[key] for key in keys[1:]), evaluation.total(block)], strict=True))
        return rates

    def count(self, x: State) -> int:
        return self.processes

    def diffusion(self, t: Array, x: State, p: ChipValues, u: PyTree, dw: Array) -> State:
        evaluation, changes = _Evaluation(self, t, x, p, u), {key: jnp.zeros_like(value) for key, value in x.items()}
        named = dw if self._mixing is None else jnp.asarray(self._mixing, dw.dtype) @ dw[: len(self._mixing)]
        for group, part, block, index, owner in self._noise_terms():
            amplitude, first, size = evaluation.term(group, part, 0.0), self._first[owner], len(block.nodes)
            if owner is group:
                change = _collect(amplitude * dw[first : first + group.size], index, size)
            else:
                increments = dw[first : first + size] if owner is block else named[first]
                change = _collect(amplitude, index, size) * increments
            changes[_keys(block)[-1]] += change
        return changes

    def reader(self, outputs: Mapping[str, PyTree], adcs: Mapping[str, ADC]) -> Output:
        numbers = {node: number for number, node in enumerate(node for block in self.blocks for node in block.nodes)}
        number_of = np.vectorize(numbers.__getitem__)
        try:
            indices = {name: number_of(np.array(nodes, object)) for name, nodes in outputs.items()}
        except (KeyError, TypeError, ValueError):
            raise ShemError("Each output must be a node of this graph, or evenly nested lists of them.") from None
        check_known("adc", adcs, outputs, "output")

        def output(t: Array, x: State, p: ChipValues, u: PyTree) -> State:
            values = jnp.concatenate([each["x"] for each in _Evaluation(self, t, x, p, u).values.values()])
            return {name: adcs.get(name, jnp.asarray)(take(values, index)) for name, index in indices.items()}

        return output
