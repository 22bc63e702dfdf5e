"""How the stiff solver finds a system's Jacobian and solves with it: densely, or by its few entries.

Either way the Jacobian is known by its `products` with some `directions`, as an array [states, directions].
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.simulate.elimination import Elimination, Solve, take
from shem.simulate.linear import SMALL, factor

_MOST_ENTRIES = 1 / 3  # as a share of the matrix


class Dense:
    pivots_by_size = True

    def __init__(self, states: int) -> None:
        self.directions, self.core = np.eye(states), states

    def diagonal(self, products: Array) -> Array:
        return (products * self.directions.astype(products.dtype)).sum(1)

    def solver(self, products: Array, shift: np.ndarray) -> Solve:
        """The function from b to the x with (diag(`shift`) - J) x = b."""
        return factor(np.diag(shift) - products)


def _colours(rows: Sequence[set[int]]) -> np.ndarray:
    """For each column. Those of one colour share no row, so one product gives them all (Curtis, Powell and Reid)."""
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
    """`coupling` has the states on which each state's rate depends.

    A balance is never a pivot, since nothing keeps its diagonal from being 0.
    """

    pivots_by_size = False

    def __init__(self, coupling: Sequence[set[int]], balanced: np.ndarray) -> None:
        rows = [columns | {row} for row, columns in enumerate(coupling)]
        entries = [(row, column) for row, columns in enumerate(rows) for column in sorted(columns)]
        colours = _colours(rows)
        self.directions = (np.arange(colours.max() + 1)[:, None] == colours).astype(float)
        self._rows, self._columns = np.transpose(entries)
        self._places = self._rows * len(self.directions) + colours[self._columns]  # in the flattened products
        self._elimination = Elimination(entries, ~balanced)
        self.core = self._elimination.core

    def diagonal(self, products: Array) -> Array:
        return take(jnp.ravel(products), self._places[self._rows == self._columns])

    def solver(self, products: Array, shift: np.ndarray) -> Solve:
        shifts = np.where(self._rows == self._columns, shift[self._rows], 0)
        return self._elimination.factor(shifts - take(jnp.ravel(products), self._places))


Jacobian = Dense | Sparse


def jacobian_for(coupling: Sequence[set[int]], balanced: np.ndarray) -> Jacobian:
    states = len(coupling)
    is_sparse = states > SMALL and sum(map(len, coupling)) <= _MOST_ENTRIES * states**2
    return Sparse(coupling, balanced) if is_sparse else Dense(states)
