"""Move the work that does not depend on time or state out of the solver's loop.

A term such as the CNN's B·u + z is then computed once, and its gradient is summed as one array, not one for each of
its factors.
"""

from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from shem.jaxpr.traced import Depends, TracedFunction


def hoist(function: Callable[..., PyTree], *example: PyTree) -> tuple[Callable[..., PyTree], list[Array]]:
    """Return `(rest, invariants)` such that `rest(invariants, *arguments)` is `function(*arguments)`.

    The arguments have the shapes of the `example`. The invariants hold all that `function` computes from nothing but
    the traced values that it closes over.
    """
    traced = TracedFunction(function, example, [Depends.STATE] * len(example))

    def rest(invariants: list[Array], *arguments: PyTree) -> PyTree:
        known = dict(zip(traced.invariants, invariants, strict=True)) | traced.numbered(arguments)
        return jax.tree.unflatten(traced.structure, traced.run(traced.results, known, effects=True))

    return rest, traced.run(traced.invariants, {})
