"""Functions of the time at a clock's tick, where a comparison such as `t <= 0.3` may be an exact tie.

The time of a tick is rounded, and so is the number that it is compared with. So the function is followed at two times,
a few roundings apart. A switch whose level is nearer to its bound than it moves between them is taken to be on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from shem.engines.ode.equations import switches
from shem.jaxpr.safe_derivatives import SafeDerivatives
from shem.jaxpr.traced import SOURCE, Depends, Operation, TracedFunction

_AT_ZERO = ("gt", "ge", "lt", "le", "eq", "ne", "sign")  # the switches whose only bound is 0


class _Moving(NamedTuple):
    """A value that varies with the time."""

    now: Array
    later: Array


def _on_bound(operation: Operation, kind: switches.Kind, now: list[Array], later: list[Array]) -> Array:
    """Return a switch's result, which at a tie is that for a level exactly on its bound."""
    level, bound = kind.level(*now), jnp.zeros(())
    if operation.name not in _AT_ZERO:
        low, high = kind.bounds(kind.mode(level))
        bound = jnp.where(level - low < high - level, low, high)
    is_tie = (abs(level - bound) <= abs(kind.level(*later) - level)) & jnp.isfinite(level)
    return jnp.where(is_tie, switches.held_result(operation, now, kind.mode(bound)), operation.bind(now)[0])


def at_tick(function: Callable[..., PyTree], t: Array, margin: Array, x: PyTree, p: PyTree, u: PyTree) -> PyTree:
    """Return `function(t, x, p, u)` with safe derivatives, for a tick that lies within `margin` of `t`."""
    traced = TracedFunction(function, (t, x, p, u), [Depends.TIME, Depends.STATE, Depends.CHIP, Depends.CHIP])
    safe = SafeDerivatives(traced)

    def apply(operation: Operation, operands: list[Array | _Moving]) -> list[Array] | list[_Moving]:
        now = [each.now if isinstance(each, _Moving) else each for each in operands]
        is_moving = any(isinstance(each, _Moving) for each in operands)
        if not is_moving or operation.name == SOURCE or operation.has_effects:
            return safe(operation, now)
        later = jax.lax.stop_gradient([each.later if isinstance(each, _Moving) else each for each in operands])
        if (kind := switches.kind_of(operation)) and operation.name != "rem":
            return [_on_bound(operation, kind, jax.lax.stop_gradient(now), later)]
        return list(map(_Moving, safe(operation, now), operation.bind(later)))

    known = traced.numbered((t, x, p, u)) | {traced.arguments[0][0]: _Moving(t, t + margin)}
    results = traced.run(traced.results, known, apply, effects=True)
    return jax.tree.unflatten(traced.structure, [each.now if isinstance(each, _Moving) else each for each in results])
