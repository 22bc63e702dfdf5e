"""Keep draws independent where JAX would repeat them.

JAX runs a function's Python once, however often it runs the compiled result. A draw inside a loop or a `vmap` would so
give the same numbers each time round. This reads JAX's stack of traces, which is private, and so first tries that
reading on each kind of loop.
"""

import functools
from collections.abc import Iterator, Sequence

import jax
from jax import lax
from jax.extend.core import find_top_trace
from jax.typing import ArrayLike
from jaxtyping import Array

from shem import notices
from shem.errors import ShemError
from shem.jaxpr.compatibility import checking_jax

_LOOPS = {"scan": "lax.scan or lax.map", "fori_loop": "lax.fori_loop", "while_body": "lax.while_loop"}


def _open_traces() -> Iterator[object]:
    """Yield the running transformations, from the innermost."""
    trace = find_top_trace(())
    while trace is not None:
        yield trace
        trace = getattr(trace, "parent_trace", None)


def _kind(trace: object) -> str | None:
    if type(trace).__name__ == "BatchTrace":
        return "vmap"
    return getattr(getattr(getattr(trace, "frame", None), "debug_info", None), "traced_for", None)


def _belongs_to(value: ArrayLike, trace: object) -> bool:
    return isinstance(value, jax.core.Tracer) and value._trace is trace


@functools.cache
def _check_trace_stack() -> None:
    """Raise a `ShemError` unless each kind of loop, and `jit`, is recognised from within."""

    def expect(kind: str, x: Array) -> Array:
        innermost, *outer = _open_traces()
        if not (outer and _kind(innermost) == kind and _belongs_to(x, innermost)):
            raise LookupError(f"{kind} is not recognised")
        return x

    def probe(x: Array) -> None:
        jax.jit(functools.partial(expect, "jit"))(x)
        jax.vmap(functools.partial(expect, "vmap"))(x)
        lax.map(functools.partial(expect, "scan"), x)
        lax.fori_loop(0, 2, lambda _, x: expect("fori_loop", x), x)
        lax.while_loop(lambda _: False, functools.partial(expect, "while_body"), x)

    with checking_jax("its stack of traces"):
        jax.make_jaxpr(probe)(jax.ShapeDtypeStruct((2,), "float32"))


def depth() -> int:
    """Return how many of JAX's transformations are running."""
    return sum(1 for _ in _open_traces())


def check_fresh(born: int, passed: int, numbers: Sequence[ArrayLike]) -> None:
    """Refuse a draw that would repeat.

    The `Draw` was made at the depth `born`, and last passed as an argument at the depth `passed`. Its `numbers` are
    its key and its sample's number.
    """
    _check_trace_stack()
    for level, trace in enumerate(list(_open_traces())[::-1][born:], born + 1):
        kind = _kind(trace)
        if (kind == "vmap" or kind in _LOOPS) and not any(_belongs_to(number, trace) for number in numbers):
            raise ShemError(
                f"A draw inside {_LOOPS.get(str(kind), 'jax.vmap')} would give the same numbers each time round. Draw "
                "the whole array beforehand, as in draw.normal(10), or use draw.fork(i) with the loop's own index."
            )
        if kind == "jit" and level > passed:
            notices.warn(
                "A function under jax.jit draws from a Draw that is not its argument, so it gives the same numbers at "
                "each call. Pass the Draw as an argument."
            )
