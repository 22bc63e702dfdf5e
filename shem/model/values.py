"""Users' numbers, states and names, checked and converted."""

import math
from collections import OrderedDict
from collections.abc import Collection, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from shem.errors import ShemError, check_range, suggest
from shem.model.aliases import ChipValues, Quantity


def _refuse_complex(value: PyTree, what: str) -> None:
    if jnp.iscomplexobj(value):
        raise ShemError(f"{what} is complex, but must be real. Keep the real and the imaginary part as two numbers.")


def as_real(value: PyTree, what: str) -> Array:
    """Return `value` in the precision in use. A plain conversion would silently drop an imaginary part."""
    _refuse_complex(jnp.asarray(value), what)
    return jnp.asarray(value, float)


def as_numbers(value: ArrayLike, what: str) -> np.ndarray:
    """Return `value` as a finite float64 array."""
    if isinstance(value, np.ndarray | jax.Array | complex):
        _refuse_complex(value, what)
    try:
        array = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise ShemError(f"{what} must be a number or an array of numbers, but it is {value!r}.") from None
    if not np.isfinite(array).all():
        raise ShemError(f"{what} must be finite, but it is {value!r}.")
    return array


def evaluate(quantity: Quantity, p: ChipValues, u: PyTree) -> Array:
    return jnp.asarray(quantity(p, u) if callable(quantity) else quantity, float)


def check_not_negative(what: str, quantity: Quantity | None, *, above: bool = False) -> None:
    """Refuse a constant below 0, and with `above` also 0 itself. A function's value is not known yet."""
    if quantity is not None and not callable(quantity):
        check_range(what, np.min(quantity), 0, above=above)


def check_name(what: str, name: object) -> None:
    """Refuse a name that could not be part of a path in the results file."""
    if not isinstance(name, str) or name in ("", ".") or "/" in name:
        raise ShemError(f"{what} must be text without a slash, but it is {name!r}.")


def check_known(what: str, names: Iterable[str], known: Collection[str], kind: str) -> None:
    """Refuse the first of `names` that is not `known` as a thing of this `kind`, and suggest one that is."""
    for name in names:
        if name not in known:
            raise ShemError(f"{what} names '{name}', which is no {kind}. {suggest(name, known)}")


def state_count(x: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(x))


def with_defaults(given: PyTree, defaults: PyTree, what: str) -> PyTree:
    """Return `given` with the states that it leaves out taken from `defaults`, if both are dictionaries."""
    if not (isinstance(given, Mapping) and isinstance(defaults, Mapping)):
        return given
    check_known(what, given, defaults, "state")
    kind = OrderedDict if isinstance(defaults, OrderedDict) else dict
    return kind((name, given.get(name, default)) for name, default in defaults.items())


def like_state(given: PyTree, x: PyTree, what: str) -> PyTree:
    """Return `given` as real arrays, broadcast to the shapes of the state `x`."""
    try:
        return jax.tree.map(lambda old, new: jnp.broadcast_to(as_real(new, what), old.shape), x, given)
    except ShemError:
        raise
    except (TypeError, ValueError):
        wanted, found = (jax.tree.map(jnp.shape, tree) for tree in (x, given))
        raise ShemError(f"{what} must be shaped like the state, {wanted}, but it is {found}.") from None
