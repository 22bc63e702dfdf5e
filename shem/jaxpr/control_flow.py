"""The parts of a loop for which JAX has no public function."""

from collections.abc import Callable
from typing import TypeVar

from jax import lax
from jaxtyping import Array

from shem.jaxpr.compatibility import check_primitives

Carry = TypeVar("Carry")


def checkpointed_while_loop(
    condition: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    carry: Carry,
    checkpoints: int,
    buffer: Callable[[Carry], Array | None] | None = None,
) -> Carry:
    """Run a `lax.while_loop` that reverse mode can differentiate, by recomputing it from so many stored carries.

    `buffer` picks an array of the carry that the body only writes to, and which therefore need not be stored.
    """
    from equinox.internal import while_loop  # slow to load, and only reverse mode needs it

    return while_loop(condition, body, carry, buffers=buffer, kind="checkpointed", checkpoints=checkpoints)


def max_over_axis(value: Array, axis_name: str) -> Array:
    """Return the largest `value` over the `vmap` of this name, or the value itself outside any such `vmap`."""
    check_primitives()
    try:
        return lax.pmax(value, axis_name)
    except NameError:
        return value
