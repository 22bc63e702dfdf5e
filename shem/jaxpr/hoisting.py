"""Move the work that does not depend on time or state out of the solver's loop.

A term such as the CNN's B·u + z is then computed once, and its gradient is summed as one array, not one for each of
its factors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from shem.jaxpr.batching import bind


def _reached(jaxpr: Jaxpr, sources: Sequence[Any]) -> set[Any]:
    reached = set(sources)
    for equation in jaxpr.eqns:
        if _touches(equation.invars, reached):
            reached.update(equation.outvars)
    return reached


def _touches(names: Sequence[Any], group: set[Any]) -> bool:
    return any(not isinstance(name, Literal) and name in group for name in names)


def _read(known: dict[Any, Any], names: Sequence[Any]) -> list[Any]:
    return [name.val if isinstance(name, Literal) else known[name] for name in names]


def _run(equations: Sequence[JaxprEqn], known: dict[Any, Any]) -> dict[Any, Any]:
    for equation in equations:
        known.update(zip(equation.outvars, bind(equation, _read(known, equation.invars)), strict=True))
    return known


def depends_on_first(function: Callable[..., Any], first: Any, *others: Any) -> bool:
    """Whether the result of `function(first, *others)` is computed from `first`."""
    jaxpr = jax.make_jaxpr(function)(first, *others).jaxpr
    return _touches(jaxpr.outvars, _reached(jaxpr, jaxpr.invars[: len(jax.tree.leaves(first))]))


def hoist(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`(rest, invariants)` such that `rest(invariants, *arguments)` is `function(*arguments)`.

    The invariants hold all that `function` computes from the traced values that it closes over.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr = traced.jaxpr
    if jaxpr.effects:  # such as printing, which has to happen in each step
        return lambda _, *arguments: function(*arguments), []
    closure = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    constants = {name: value for name, value in closure.items() if not isinstance(value, jax.core.Tracer)}
    varying = _reached(jaxpr, jaxpr.invars)
    invariant = _reached(jaxpr, [name for name in closure if name not in constants]) - varying
    # Work on constants alone goes to both sides, and XLA drops whichever copy is unused.
    before = [equation for equation in jaxpr.eqns if not _touches(equation.outvars, varying)]
    inside = [equation for equation in jaxpr.eqns if not _touches(equation.outvars, invariant)]
    used = [name for equation in inside for name in equation.invars] + list(jaxpr.outvars)
    boundary = list(dict.fromkeys(name for name in used if _touches([name], invariant)))
    structure = jax.tree.structure(shapes)

    def rest(invariants: list[Any], *arguments: Any) -> Any:
        known = {**constants, **dict(zip(boundary, invariants, strict=True))}
        known.update(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        return jax.tree.unflatten(structure, _read(_run(inside, known), jaxpr.outvars))

    return rest, _read(_run(before, closure), boundary)
