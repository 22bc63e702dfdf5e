"""Check, on first use, that the installed JAX still traces as Shem expects.

Shem recognises operations by the names of their primitives. If JAX renamed one, a comparison would no longer count as a
switch, or a source would lose its breakpoints, and the results would be wrong without a sign. So a small function is
traced once in each process, and its trace is compared with what it should be.
"""

import contextlib
import functools
from collections.abc import Iterator

import jax
from jax import lax
from jax.experimental import io_callback
from jaxtyping import Array

from shem.errors import ShemError

TESTED_JAX = "0.10.2"

# The primitives whose names decide a result. Each of these is what the function of its name in `lax` traces to.
UNARY = """abs atan ceil cos cosh erf erfc exp expm1 floor log log1p logistic round rsqrt sign sin sinh sqrt square tan
    tanh"""
BINARY = "div eq ge gt le lt max min mul ne pow rem"
# What the rest of `_probe` traces to.
OTHERS = "integer_pow convert_element_type select_n custom_jvp_call pure_callback io_callback jit pmax"


@contextlib.contextmanager
def checking_jax(subject: str) -> Iterator[None]:
    """Turn any failure within the block into the error that JAX has changed the `subject`."""
    try:
        with jax.disable_jit(False):
            yield
    except Exception as error:
        raise ShemError(
            f"JAX {jax.__version__} has changed {subject} ({error}), so Shem's results could be wrong. Shem is tested "
            f"with JAX {TESTED_JAX}: pip install jax=={TESTED_JAX} jaxlib=={TESTED_JAX}"
        ) from error


def _probe(x: Array) -> None:
    for name in UNARY.split():
        getattr(lax, name)(x)
    for name in BINARY.split():
        getattr(lax, name)(x, x)
    lax.select((x**3).astype(bool), x, x)
    jax.pure_callback(abs, x, x)
    io_callback(abs, x, x)
    jax.jit(lax.neg)(x)
    # A named axis must be visible within a custom derivative, or `max_over_axis` would take it to be absent.
    across = jax.custom_jvp(lambda y: y)
    across.defjvps(lambda tangent, *_: lax.pmax(tangent, "axis"))
    across(x)
    jax.vmap(lambda tangent: jax.jvp(across, (x[0],), (tangent,)), axis_name="axis")(x)


@functools.cache
def check_primitives() -> None:
    """Raise a `ShemError` unless JAX's primitives have the names that Shem looks for, and a `jit` keeps its own."""
    with checking_jax("how it traces functions"):
        traced = jax.make_jaxpr(lambda x: _probe(x))(jax.ShapeDtypeStruct((2,), "float32"))
        found = {equation.primitive.name: equation.params for equation in traced.eqns}
        if missing := set(f"{UNARY} {BINARY} {OTHERS}".split()) - found.keys():
            raise LookupError(f"no primitive is named {', '.join(sorted(missing))}")
        if found["jit"]["name"] != "neg":
            raise LookupError("a jitted function loses its name")
