"""Switches: the operations whose result jumps, such as a comparison or `floor`.

A switch has a *level*, which varies smoothly, and a *mode*, which is the whole number that the level decides. A step
holds every mode fixed, so that the equations are smooth within it, and ends where a level leaves its mode's bounds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from shem.jaxpr.traced import Operation


class Kind(NamedTuple):
    """How one primitive switches."""

    level: Callable[..., Array]  # of the operands
    mode: Callable[[Array], Array]  # of the level
    bounds: Callable[[Array], tuple[Array, Array]]  # of the level, in a mode


def _side(above: Array) -> tuple[Array, Array]:
    return jnp.where(above, 0.0, -jnp.inf), jnp.where(above, jnp.inf, 0.0)


def _at_zero(equal: Array) -> tuple[Array, Array]:
    return jnp.where(equal, 0.0, -jnp.inf), jnp.where(equal, 0.0, jnp.inf)


def _towards_zero(mode: Array) -> tuple[Array, Array]:
    return mode - (mode <= 0), mode + (mode >= 0)


def _itself(operand: Array) -> Array:
    return operand


_KINDS = {
    "gt": Kind(jnp.subtract, lambda level: level > 0, lambda mode: _side(mode > 0)),
    "ge": Kind(jnp.subtract, lambda level: level >= 0, lambda mode: _side(mode > 0)),
    "lt": Kind(jnp.subtract, lambda level: level < 0, lambda mode: _side(mode == 0)),
    "le": Kind(jnp.subtract, lambda level: level <= 0, lambda mode: _side(mode == 0)),
    "eq": Kind(jnp.subtract, lambda level: level == 0, lambda mode: _at_zero(mode > 0)),
    "ne": Kind(jnp.subtract, lambda level: level != 0, lambda mode: _at_zero(mode == 0)),
    "sign": Kind(_itself, jnp.sign, lambda mode: (_side(mode >= 0)[0], _side(mode > 0)[1])),
    "floor": Kind(_itself, jnp.floor, lambda mode: (mode, mode + 1)),
    "ceil": Kind(_itself, jnp.ceil, lambda mode: (mode - 1, mode)),
    "round": Kind(_itself, jnp.round, lambda mode: (mode - 0.5, mode + 0.5)),
    "rem": Kind(jnp.divide, jnp.trunc, _towards_zero),
    "convert_element_type": Kind(_itself, jnp.trunc, _towards_zero),
}


def kind_of(operation: Operation) -> Kind | None:
    """Return how `operation` switches, or None if it is no switch."""
    if operation.name not in _KINDS or not jnp.issubdtype(operation.input_types[0].dtype, jnp.floating):
        return None
    if operation.name == "convert_element_type":
        return _KINDS[operation.name] if jnp.issubdtype(operation.params["new_dtype"], jnp.integer) else None
    if operation.name == "round" and operation.params["rounding_method"] != lax.RoundingMethod.TO_NEAREST_EVEN:
        return _KINDS["round"]._replace(mode=lax.round)
    return _KINDS[operation.name]


def held_result(operation: Operation, operands: Sequence[Array], mode: Array) -> Array:
    """Return the switch's result while it stays in `mode`."""
    if operation.name == "rem":
        return operands[0] - mode * operands[1]
    return mode.astype(operation.output_types[0].dtype)
