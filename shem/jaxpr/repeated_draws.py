"""Keep draws independent where JAX would repeat them.

JAX runs a function's Python once, however often it runs the compiled result. A draw inside a loop or a `vmap` would so
give the same numbers each time round. This reads JAX's stack of traces, and lets pass whatever it does not know.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import find_top_trace

from shem import notices
from shem.errors import ShemError

_LOOPS = {"scan": "lax.scan or lax.map", "fori_loop": "lax.fori_loop", "while_body": "lax.while_loop"}


def _open_traces() -> Iterator[Any]:
    trace = find_top_trace(())
    while trace is not None:
        yield trace
        trace = getattr(trace, "parent_trace", None)


def _kind(trace: Any) -> str | None:
    if type(trace).__name__ == "BatchTrace":
        return "vmap"
    return getattr(getattr(getattr(trace, "frame", None), "debug_info", None), "traced_for", None)


def depth() -> int:
    """How many of JAX's transformations are running."""
    return sum(1 for _ in _open_traces())


def check_fresh(born: int, passed: int, numbers: Sequence[Any]) -> None:
    """Refuse a draw that would repeat.

    The source was made at the depth `born`, and last passed as an argument at the depth `passed`. Its `numbers` are
    its key and its sample's number.
    """
    traces = list(_open_traces())[::-1]
    owners = [getattr(number, "_trace", None) for number in numbers if isinstance(number, jax.core.Tracer)]
    for level, trace in enumerate(traces[born:], born + 1):
        kind = _kind(trace)
        if (kind == "vmap" or kind in _LOOPS) and not any(owner is trace for owner in owners):
            raise ShemError(
                f"A draw inside {_LOOPS.get(str(kind), 'jax.vmap')} would give the same numbers each time round. Draw "
                "the whole array beforehand, as in draw.normal(10), or use draw.fork(i) with the loop's own index."
            )
        if kind == "jit" and level > passed:
            notices.warn(
                "A function under jax.jit draws from a Draw that is not its argument, so it gives the same numbers at "
                "each call. Pass the Draw as an argument."
            )
