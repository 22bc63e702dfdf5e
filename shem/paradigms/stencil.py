"""Weighted sums over the neighbours on a grid, in a form whose gradient is as cheap as its value."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Offset = tuple[int, int]
Plane = Float[Array, "rows columns"]


def _shifted(padded: Array, offset: Offset) -> Plane:
    rows, columns = padded.shape
    return padded[1 + offset[0] : rows - 1 + offset[0], 1 + offset[1] : columns - 1 + offset[1]]


def neighbour_sum(weights: Mapping[Offset, Plane], values: Plane) -> Plane:
    """Σ weights[d][i] · values[i + d] over the offsets d, none longer than 1. Cells outside the grid contribute 0."""
    at_sources = [_shifted(jnp.pad(lax.stop_gradient(w), 1), (-d[0], -d[1])) for d, w in weights.items()]
    return _sum(tuple(weights), list(weights.values()), at_sources, values)


def _plain_sum(offsets: tuple[Offset, ...], weights: list[Plane], _: object, values: Plane) -> Plane:
    padded = jnp.pad(values, 1)
    terms = [weight * _shifted(padded, offset) for offset, weight in zip(offsets, weights, strict=True)]
    return sum(terms[1:], terms[0])


_sum = jax.custom_jvp(_plain_sum, nondiff_argnums=(0,))


@_sum.defjvp
def _sum_jvp(offsets: tuple[Offset, ...], primals: tuple, tangents: tuple) -> tuple[Plane, Plane]:
    # XLA fuses slices but writes every pad to memory, and reverse mode turns each slice into a pad. So the tangent is
    # written as the transpose of the mirrored sum, and reverse mode turns it back into one pad and many slices.
    weights, at_sources, values = primals
    mirrored = partial(_plain_sum, tuple((-i, -j) for i, j in offsets), at_sources, None)
    (from_values,) = jax.linear_transpose(mirrored, values)(tangents[2])
    return _plain_sum(offsets, weights, None, values), from_values + _plain_sum(offsets, tangents[0], None, values)
