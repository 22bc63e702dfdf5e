"""How the stiff solver finds a system's Jacobian and solves with it: densely, or by its few entries.

Either way the Jacobian is known by its `products` with some `directions`, as an array [states, colours]. The `core`
is the size of the dense system that is solved.
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.engines.ode.linalg.dense import SMALL, Solve, factor
from shem.engines.ode.linalg.sparse import Elimination, take
from shem.jaxpr.sparsity import coupling, states_in
from shem.jaxpr.traced import TracedFunction

_MOST_STATES = 16_384  # whose couplings are looked for
_MOST_SHARE, _MOST_PER_STATE = 1 / 3, 64  # of entries, in a matrix that counts as sparse


class Dense:
    """A Jacobian that is taken column by column, and factored with partial pivoting."""

    pivots_by_size = True

    def __init__(self, states: int) -> None:
        self.colours = self.core = states

    @property
    def directions(self) -> np.ndarray:
        return np.eye(self.colours)

    def matrix(self, products: Array) -> Array:
        return products

    def diagonal(self, products: Array) -> Array:
        return (products * self.directions.astype(products.dtype)).sum(1)

    def solver(self, products: Array, shift: np.ndarray) -> Solve:
        """Return the function from b to the x with (diag(`shift`) - J) x = b."""
        return factor(np.diag(shift) - products)


def _colours(rows: Sequence[set[int]]) -> np.ndarray:
    """Return a colour for each column.

    Those of one colour share no row, so one product gives them all (Curtis, Powell and Reid).
    """
    rows_of: list[list[int]] = [[] for _ in rows]
    for row, columns in enumerate(rows):
        for column in columns:
            rows_of[column].append(row)
    used: list[set[int]] = [set() for _ in rows]
    colours = []
    for own in rows_of:
        taken = set().union(*(used[row] for row in own))
        colours.append(next(colour for colour in itertools.count() if colour not in taken))
        for row in own:
            used[row].add(colours[-1])
    return np.array(colours)


class Sparse:
    """A Jacobian that is taken colour by colour, and factored by a planned elimination.

    `coupled` has the states on which each state's rate depends. A balance is never a pivot, since nothing keeps its
    diagonal from being 0.
    """

    pivots_by_size = False

    def __init__(self, coupled: Sequence[set[int]], balanced: np.ndarray) -> None:
        rows = [columns | {row} for row, columns in enumerate(coupled)]
        entries = [(row, column) for row, columns in enumerate(rows) for column in sorted(columns)]
        colours = _colours(rows)
        self.colours = int(colours.max()) + 1
        self.directions = (np.arange(self.colours)[:, None] == colours).astype(float)
        self._rows, self._columns = np.transpose(entries)
        self._positions = self._rows * self.colours + colours[self._columns]  # in the flattened products
        self._elimination = Elimination(entries, ~balanced)
        self.core = self._elimination.core

    def matrix(self, products: Array) -> Array:
        entries = jnp.ravel(products)[self._positions]
        return jnp.zeros((len(products),) * 2, products.dtype).at[self._rows, self._columns].set(entries)

    def diagonal(self, products: Array) -> Array:
        return take(jnp.ravel(products), self._positions[self._rows == self._columns])

    def solver(self, products: Array, shift: np.ndarray) -> Solve:
        shifts = np.where(self._rows == self._columns, shift[self._rows], 0)
        return self._elimination.factor(jnp.asarray(shifts) - take(jnp.ravel(products), self._positions))


Jacobian = Dense | Sparse


def jacobian_for(
    balanced: np.ndarray, drift: TracedFunction, diffusion: TracedFunction | None, shapes: Sequence[tuple]
) -> Jacobian:
    """Return a sparse Jacobian for a large system with few couplings, and else a dense one.

    `diffusion` is given where the noise depends on the state. The state's leaves have these `shapes`.
    """
    states = len(balanced)
    if not SMALL < states <= _MOST_STATES:
        return Dense(states)
    most = min(_MOST_SHARE * states, _MOST_PER_STATE) * states
    masks = [coupling(traced, shapes) for traced in (drift, diffusion) if traced is not None]
    if sum(mask.bit_count() for each in masks for mask in each) > most:
        return Dense(states)
    rows = list(map(states_in, masks[0]))
    if diffusion is not None:
        # The correction of the drift is the diffusion term's derivative along itself.
        noise = list(map(states_in, masks[1]))
        rows = [row.union(own, *(noise[other] for other in own)) for row, own in zip(rows, noise, strict=True)]
    return Sparse(rows, balanced)
