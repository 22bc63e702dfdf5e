"""Many small arrays as a few larger ones.

XLA compiles a kernel for each result of a program, and JAX transfers each argument and result by itself. For a small
circuit that costs more than the arithmetic.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from jaxtyping import Array

_SMALL = 1024  # elements


class Packing:
    """A layout for lists of arrays with the shapes and types of `leaves`.

    The small ones of each type share a vector, at most `most_parts` to each.
    """

    def __init__(self, leaves: Sequence[Array], most_parts: int | None = None) -> None:
        self._shapes = [leaf.shape for leaf in leaves]
        by_type = defaultdict(list)
        for number, leaf in enumerate(leaves):
            by_type[leaf.dtype if 0 < leaf.size <= _SMALL else f"alone {number}"].append(number)
        parts = most_parts or len(leaves)
        self._groups = [
            each[first : first + parts] for each in by_type.values() for first in range(0, len(each), parts)
        ]

    def pack(self, xp: ModuleType, leaves: Sequence[Array]) -> list:
        """Return the packed arrays, made with the array library `xp`."""
        return [
            xp.concatenate([leaves[number].ravel() for number in group]) if len(group) > 1 else leaves[group[0]]
            for group in self._groups
        ]

    def unpack(self, packs: Sequence[Array], fetch: Callable = lambda pack: pack) -> list:
        """Return the leaves, with any leading axes that the `packs` have gained.

        `fetch` is applied to a pack before it is split, so that it leaves its device in one piece.
        """
        leaves = {}
        for group, pack in zip(self._groups, packs, strict=True):
            if len(group) == 1:
                leaves[group[0]] = pack
                continue
            pack = fetch(pack)
            sizes = [math.prod(self._shapes[number]) for number in group]
            for number, size, end in zip(group, sizes, np.cumsum(sizes).tolist(), strict=True):
                shape = (*pack.shape[:-1], *self._shapes[number])
                leaves[number] = pack[..., end - size : end].reshape(shape)
        return [leaves[number] for number in sorted(leaves)]
