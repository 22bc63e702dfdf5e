"""The parameters, inputs and seeds of a netlist's chips, and their division among hosts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from shem.engines.base import Occasion, Rows
from shem.engines.chips import ChipBuilder, Conditions
from shem.model.draws import stream_key
from shem.model.flaws import Flaws
from shem.model.parameters.named import Design, Parameters
from shem.model.task import Task

_WIDTH = 256  # rows of one compiled call, whatever their number
_BLOCK = 4096  # rows that are in memory at once
_SEEDS = 2**31 - 2  # ngspice takes those from 1 to its largest integer


@dataclass(frozen=True)
class Built:
    """Each leaf has the rows on its first axis."""

    p: dict[str, np.ndarray]
    u: Any
    seeds: np.ndarray
    corners: np.ndarray

    @cached_property
    def named(self) -> dict[str, np.ndarray]:
        inputs = self.u if isinstance(self.u, Mapping) else {}
        return {name: value for name, value in inputs.items() if isinstance(value, np.ndarray)} | self.p

    @cached_property
    def _flat(self) -> tuple[list[np.ndarray], Any]:
        return jax.tree.flatten((self.p, self.u))

    def row(self, number: int) -> tuple[dict[str, Any], Any]:
        leaves, tree = self._flat
        return tree.unflatten([leaf[number] for leaf in leaves])

    def fingerprint(self, number: int) -> bytes:
        return b"".join(leaf[number].tobytes() for leaf in self._flat[0])


class Fabricator:
    def __init__(self, parameters: Parameters, task: Task, mismatched: bool) -> None:
        self._parameters, self._task, self._mismatched = parameters, task, mismatched

        def build(design: Design, conditions: Conditions, row: Rows, split: str) -> tuple:
            chip = ChipBuilder(parameters, task, conditions, row, split)
            return chip.values(design), chip.input(), 1 + chip.draw.fork("netlist").integers(_SEEDS)

        self._build = jax.jit(
            lambda designs, conditions, rows, split: jax.vmap(
                lambda design, row: build(design, conditions, row, split)
            )(designs, rows),
            static_argnums=3,
        )

    def built(self, designs: Design, occasion: Occasion, rows: Rows) -> Built:
        """`designs` has one for each row."""
        conditions, count, parts = Conditions.of(self._parameters, occasion, self._mismatched), len(rows.sample), []
        for first in range(0, count, _WIDTH):
            taken = np.minimum(np.arange(first, first + _WIDTH), count - 1)
            own_designs, own_rows = jax.tree.map(lambda leaf, taken=taken: np.asarray(leaf)[taken], (designs, rows))
            parts.append(jax.device_get(self._build(own_designs, conditions, own_rows, occasion.split)))
        p, u, seeds = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
        return Built(p, u, seeds, np.zeros(count, int) if rows.corner is None else np.asarray(rows.corner))

    def nominal(self, design: Design, rows: Rows) -> Built:
        """Without the mismatch that Shem draws."""
        occasion = Occasion(Flaws(0.0), stream_key(0, "nominal"), "test")
        return self.built(repeated(design, len(rows.sample)), occasion, rows)

    def some(self, design: Design, occasion: Occasion, count: int) -> Built:
        """The first chips, untrimmed and at the first corner."""
        samples = np.arange(count, dtype=np.int32)
        rows = Rows(samples, np.zeros_like(samples) if self._task.corners else None)
        return self.built(repeated(design, count), occasion, rows)


def repeated(design: Design, count: int) -> Design:
    return {name: np.broadcast_to(value, (count, *np.shape(value))) for name, value in design.items()}


def blocks(rows: Rows) -> Iterator[Rows]:
    for first in range(0, len(rows.sample), _BLOCK):
        yield jax.tree.map(itemgetter(slice(first, first + _BLOCK)), rows)


def across_hosts(table: Callable[[Rows], np.ndarray], rows: Rows, columns: int) -> np.ndarray:
    """The `table` of all rows, of which each host computes a share. All hosts must ask together."""
    hosts, count = jax.process_count(), len(rows.sample)
    if hosts == 1:
        return table(rows)
    share, mine = np.zeros((-(-count // hosts), columns)), np.arange(count)[jax.process_index() :: hosts]
    if len(mine):
        share[: len(mine)] = table(jax.tree.map(itemgetter(mine), rows))
    # As words, which JAX passes on unchanged in any precision.
    words = np.asarray(multihost_utils.process_allgather(share.view(np.uint32)))
    return words.view(float).swapaxes(0, 1).reshape(-1, columns)[:count]
