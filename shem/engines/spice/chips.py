"""The parameters, inputs and seeds of a netlist's chips, and their division among hosts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from shem.engines.base import Occasion, Rows
from shem.engines.chips import ChipBuilder, Conditions
from shem.engines.spice.normals import SOURCE
from shem.model.draws import stream_key
from shem.model.flaws import Flaws
from shem.model.parameters.named import Design, Parameters
from shem.model.task import Task

_WIDTH = 256  # rows of one compiled call, whatever their number
_BLOCK = 4096  # rows that are in memory at once
_SEEDS = 2**31 - 2  # a simulator takes those from 1 to the largest 32-bit integer


@dataclass(frozen=True)
class ChipBatch:
    """Some chips' parameters, inputs and corners. Each leaf has the rows on its first axis.

    `seeds` decide what the simulator draws, and `keys` the netlist's other draws, but for those that `normals` gives.
    """

    p: dict[str, np.ndarray]
    u: PyTree
    seeds: np.ndarray
    keys: np.ndarray
    corners: np.ndarray
    normals: Mapping[str, np.ndarray]

    @cached_property
    def named(self) -> dict[str, np.ndarray]:
        """The parameters, and those inputs that have a name."""
        inputs = self.u if isinstance(self.u, Mapping) else {}
        return {name: value for name, value in inputs.items() if isinstance(value, np.ndarray)} | self.p

    @cached_property
    def _flat(self) -> tuple[list[np.ndarray], jax.tree_util.PyTreeDef]:
        return jax.tree.flatten((self.p, self.u))

    def row(self, number: int) -> tuple[dict[str, np.ndarray], PyTree]:
        """Return one chip's `p` and `u`."""
        leaves, tree = self._flat
        return tree.unflatten([leaf[number] for leaf in leaves])

    def fingerprint(self, number: int) -> bytes:
        return b"".join(leaf[number].tobytes() for leaf in self._flat[0])


class ChipSampler:
    """Draws the values of chips with one compiled program."""

    def __init__(self, parameters: Parameters, task: Task, mismatched: bool) -> None:
        self._parameters, self._task, self._mismatched = parameters, task, mismatched

        def build(design: Design, conditions: Conditions, row: Rows, split: str) -> tuple[PyTree, ...]:
            chip = ChipBuilder(parameters, task, conditions, row, split)
            p, u, draw = chip.values(design), chip.input(), chip.draw.fork(SOURCE)
            return p, u, 1 + draw.integers(_SEEDS), draw.bits(2)

        self._build = jax.jit(
            lambda designs, conditions, rows, split: jax.vmap(
                lambda design, row: build(design, conditions, row, split)
            )(designs, rows),
            static_argnums=3,
        )

    def sample(self, designs: Design, occasion: Occasion, rows: Rows) -> ChipBatch:
        """Return the chips of these rows. `designs` has a design for each row."""
        given = dict(occasion.normals or {})
        own = {name: np.asarray(given.pop(name))[rows.sample] for name in list(given) if name.startswith(f"{SOURCE}/")}
        conditions = Conditions.of(self._parameters, occasion._replace(normals=given or None), self._mismatched)
        count, parts = len(rows.sample), []
        for first in range(0, count, _WIDTH):
            taken = np.minimum(np.arange(first, first + _WIDTH), count - 1)
            own_designs, own_rows = jax.tree.map(lambda leaf, taken=taken: np.asarray(leaf)[taken], (designs, rows))
            parts.append(jax.device_get(self._build(own_designs, conditions, own_rows, occasion.split)))
        p, u, seeds, words = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
        keys = words[:, 0].astype(np.uint64) << np.uint64(32) | words[:, 1]
        corners = np.zeros(count, int) if rows.corner is None else np.asarray(rows.corner)
        return ChipBatch(p, u, seeds, keys, corners, own)

    def nominal(self, design: Design, rows: Rows) -> ChipBatch:
        """Return the chips of these rows without the mismatch that Shem draws."""
        occasion = Occasion(Flaws(0.0), stream_key(0, "nominal"), "test")
        return self.sample(repeated(design, len(rows.sample)), occasion, rows)

    def first(self, design: Design, occasion: Occasion, count: int) -> ChipBatch:
        """Return the first `count` chips, untrimmed and at the first corner."""
        samples = np.arange(count, dtype=np.int32)
        rows = Rows(samples, np.zeros_like(samples) if self._task.corners else None)
        return self.sample(repeated(design, count), occasion, rows)


def repeated(design: Design, count: int) -> Design:
    return {name: np.broadcast_to(value, (count, *np.shape(value))) for name, value in design.items()}


def blocks(rows: Rows) -> Iterator[Rows]:
    for first in range(0, len(rows.sample), _BLOCK):
        yield jax.tree.map(itemgetter(slice(first, first + _BLOCK)), rows)


def across_hosts(table: Callable[[Rows], np.ndarray], rows: Rows, columns: int) -> np.ndarray:
    """Return the `table` of all rows, of which each host computes a share. All hosts must ask together."""
    hosts, count = jax.process_count(), len(rows.sample)
    if hosts == 1:
        return table(rows)
    share, mine = np.zeros((-(-count // hosts), columns)), np.arange(count)[jax.process_index() :: hosts]
    if len(mine):
        share[: len(mine)] = table(jax.tree.map(itemgetter(mine), rows))
    # As words, which JAX passes on unchanged in any precision.
    words = np.asarray(multihost_utils.process_allgather(share.view(np.uint32)))
    return words.view(float).swapaxes(0, 1).reshape(-1, columns)[:count]
