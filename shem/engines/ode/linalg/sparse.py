"""Gaussian elimination of a sparse matrix, in a few rounds that are planned once for all chips and steps.

A round eliminates many unknowns that do not touch one another, so it is a handful of array operations, however large
the matrix. On a chain, that is cyclic reduction. What is left in the end, the *core*, is solved densely.

The rounds take their pivots from the diagonal. A caller must check the solution, since a pivot may be near 0.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.linalg.dense import Solve, factor

Entry = tuple[int, int]  # a row and a column

_SMALL_CORE = 8
_MOST_NEIGHBOURS = 16  # of a pivot, whose elimination connects them all
_LEAST_SHARE = 1 / 10  # of the unknowns, that a round must eliminate to be worth its cost
_SHORT_SUM = 4
# A round's values begin with these constants, in these slots, and go on with the entries.
_CONSTANTS = (0.0, 1.0, -1.0)
_ZERO, _ONE, _MINUS_ONE = range(len(_CONSTANTS))


def take(vector: Array, indices: np.ndarray) -> Array:
    """Return `vector[indices]`, as a single operation."""
    numbers = lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
    return lax.gather(vector, indices.astype(np.int32)[..., None], numbers, (1,), mode="promise_in_bounds")


def _with_constants(values: Array) -> Array:
    return lax.optimization_barrier(jnp.concatenate([np.array(_CONSTANTS, values.dtype), values]))


def _slots(entries: Sequence[Entry]) -> dict[Entry, int]:
    return {entry: slot for slot, entry in enumerate(entries, len(_CONSTANTS))}


class _Sums(NamedTuple):
    """A sparse matrix whose every element is a ratio of two values. Each array is [terms, rows], and padded with 0."""

    numerators: np.ndarray
    denominators: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[Sequence[tuple[int, int, int]]]) -> "_Sums":
        terms = max(1, *map(len, rows))
        return cls(*np.transpose([[*row, *[(_ZERO, _ONE, 0)] * (terms - len(row))] for row in rows]))

    def weights(self, values: Array) -> Array:
        return take(values, self.numerators) / take(values, self.denominators)

    def times(self, weights: Array, vector: Array) -> Array:
        if len(self.columns) > _SHORT_SUM:
            return (weights * take(vector, self.columns)).sum(0)
        terms = [weights[term] * take(vector, columns) for term, columns in enumerate(self.columns)]
        return sum(terms[1:], terms[0])


class _Round:
    """One round of elimination.

    With the pivots p and the kept unknowns k, the system is [[D, U], [L, A]] (x_p, x_k) = (b_p, b_k), D diagonal.

    That leaves (A - L U / D) x_k = b_k - L b_p / D, and then x_p = (b_p - U x_k) / D.
    """

    def __init__(self, size: int, entries: Sequence[Entry], pivots: Collection[int]) -> None:
        slots = _slots(entries)
        self.kept = np.array([unknown for unknown in range(size) if unknown not in pivots])
        number = {unknown: index for index, unknown in enumerate(self.kept.tolist())}
        lower, upper = defaultdict(list), defaultdict(list)  # of each row: an entry's slot, its pivot's, and a column
        for (row, column), slot in slots.items():
            if row in number and column in pivots:
                lower[row].append((slot, slots[column, column], column))
            elif row in pivots and column in number:
                upper[row].append((slot, slots[row, row], number[column]))
        kept = number.keys()
        own = {(number[row], number[column]): slot for (row, column), slot in slots.items() if {row, column} <= kept}
        changes = defaultdict(list)
        for row, terms in lower.items():
            for slot, diagonal, pivot in terms:
                for other, _, column in upper[pivot]:
                    changes[number[row], column].append((slot, diagonal, other))
        self.entries = sorted(own.keys() | changes.keys())
        self._own = np.array([own.get(entry, _ZERO) for entry in self.entries])
        self._changes = _Sums.of([changes[entry] for entry in self.entries])
        self._lower = _Sums.of([lower[row] for row in number])
        # A kept unknown is its own solution, times 1.
        self._upper = _Sums.of(
            [[(_MINUS_ONE, _ONE, number[row])] if row in number else upper[row] for row in range(size)]
        )
        self._inverse = _Sums.of([[(_ONE, slots[row, row], row)] if row in pivots else [] for row in range(size)])

    def reduced(self, values: Array) -> Array:
        """Return the values of the entries that are left."""
        return take(values, self._own) - self._changes.times(self._changes.weights(values), values)

    def solver(self, values: Array, solve_reduced: Solve) -> Solve:
        """Return the solver of the whole system, from that of the reduced one."""
        lower, upper, inverse = lax.optimization_barrier(
            [each.weights(values) for each in (self._lower, self._upper, self._inverse)]
        )

        def solve(right: Array) -> Array:
            reduced = lax.optimization_barrier(take(right, self.kept) - self._lower.times(lower, right))
            return inverse[0] * right - self._upper.times(upper, lax.optimization_barrier(solve_reduced(reduced)))

        return solve


def _pivots(size: int, entries: Sequence[Entry], allowed: np.ndarray) -> set[int]:
    """Return unknowns that have few neighbours, and of which no two are neighbours."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for row, column in entries:
        if row != column:
            neighbours[row].add(column)
            neighbours[column].add(row)
    pivots: set[int] = set()
    for unknown in sorted(np.flatnonzero(allowed).tolist(), key=lambda unknown: len(neighbours[unknown])):
        if len(neighbours[unknown]) <= _MOST_NEIGHBOURS and not neighbours[unknown] & pivots:
            pivots.add(unknown)
    return set(sorted(pivots)[: size - 1])  # a core is always left


class Elimination:
    """The rounds for matrices with these `entries`, which include the diagonal. Only `allowed` unknowns are pivots."""

    def __init__(self, entries: Sequence[Entry], allowed: np.ndarray) -> None:
        self.rounds: list[_Round] = []
        while len(allowed) > _SMALL_CORE:
            pivots = _pivots(len(allowed), entries, allowed)
            if len(pivots) < _LEAST_SHARE * len(allowed):
                break
            self.rounds.append(last := _Round(len(allowed), entries, pivots))
            entries, allowed = last.entries, allowed[last.kept]
        self.core = len(allowed)
        self._core_slots = np.full((self.core, self.core), _ZERO)
        for entry, slot in _slots(entries).items():
            self._core_slots[entry] = slot

    def factor(self, values: Array) -> Solve:
        """Return the function from b to the x with A x = b, for the `values` of A's entries."""
        levels = [_with_constants(values)]
        for each in self.rounds:
            levels.append(_with_constants(each.reduced(levels[-1])))
        solve = factor(take(levels.pop(), self._core_slots))
        for each, level in zip(self.rounds[::-1], levels[::-1], strict=True):
            solve = each.solver(level, solve)
        return solve
