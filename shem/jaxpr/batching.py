"""Run a function of one sample on many, with the samples on the *last* axis of every intermediate array.

A processor then handles one sample in each SIMD lane, whatever the function slices, pads or gathers. `jax.vmap` moves
the samples to the front at the first broadcast, and the transposes that follow cost several times the arithmetic.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 bitcast_convert_type careful ceil clamp convert_element_type cos cosh div eq erf
    erf_inv exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round
    rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan
    tanh xor""".split()  # noqa: SIM905
)
# Their parameters name axes from the front, so one more axis at the back changes nothing.
_AXES_FROM_FRONT = frozenset(
    (
        "concatenate",
        "stack",
        "split",
        "squeeze",
        "rev",
        "reduce_sum",
        "reduce_max",
        "reduce_min",
        "reduce_or",
        "reduce_and",
        "optimization_barrier",
    )
)


class _Value(NamedTuple):
    array: Any
    batched: bool


def vmap_last(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.vmap(function, in_axes=-1, out_axes=-1)(*arguments)`."""
    leaves = jax.tree.leaves(arguments)
    width = leaves[0].shape[-1]
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one_sample(arguments))
    results = _evaluate(traced, [_Value(leaf, True) for leaf in leaves], width)
    outputs, structure = jax.tree.flatten(shapes)
    return jax.tree.unflatten(structure, [_widen(a, out.shape, width) for a, out in zip(results, outputs, strict=True)])


def one_sample(tree: Any) -> Any:
    """The shapes of one sample of `tree`."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), tree)


def bind(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The results of one traced operation on new inputs."""
    with equation.ctx.manager:
        result = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def _widen(value: _Value, shape: tuple[int, ...], width: int) -> Any:
    if value.batched and value.array.shape == (*shape, width):
        return value.array
    rank = jnp.ndim(value.array) - value.batched
    axes = (*range(rank), len(shape)) if value.batched else tuple(range(rank))
    return lax.broadcast_in_dim(value.array, (*shape, width), axes)


def _evaluate(traced: ClosedJaxpr, arguments: Sequence[_Value], width: int) -> list[_Value]:
    known = {name: _Value(value, False) for name, value in zip(traced.jaxpr.constvars, traced.consts, strict=True)}
    known.update(zip(traced.jaxpr.invars, arguments, strict=True))

    def read(name: Any) -> _Value:
        return _Value(name.val, False) if isinstance(name, Literal) else known[name]

    for equation in traced.jaxpr.eqns:
        inputs = [read(name) for name in equation.invars]
        if not any(value.batched for value in inputs):
            outputs = [_Value(array, False) for array in bind(equation, [value.array for value in inputs])]
        elif equation.primitive.name == "jit":
            outputs = _evaluate(equation.params["jaxpr"], inputs, width)
        else:
            outputs = [_Value(array, True) for array in _batched(equation, inputs, width)]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(name) for name in traced.jaxpr.outvars]


def _batched(equation: JaxprEqn, inputs: list[_Value], width: int) -> list[Any]:
    name, params, first = equation.primitive.name, equation.params, inputs[0].array
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    shape = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()

    def widened(position: int) -> Any:
        return _widen(inputs[position], shapes[position], width)

    if name in ELEMENTWISE and all(len(own) in (0, len(shape)) for own in shapes):
        scalars = [name not in ("select_n", "clamp", "careful") and not value.batched for value in inputs]
        return bind(
            equation,
            [
                value.array if scalar and not own else _widen(value, shape, width)
                for value, own, scalar in zip(inputs, shapes, scalars, strict=True)
            ],
        )
    if name in _AXES_FROM_FRONT and params.get("out_sharding") is None:
        return bind(equation, [widened(position) for position in range(len(inputs))])
    if name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(first, (*shape, width), (*params["broadcast_dimensions"], len(shape)))]
    if name == "reshape" and params["dimensions"] is None:
        return [lax.reshape(first, (*shape, width))]
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return [lax.slice(first, (*params["start_indices"], 0), (*params["limit_indices"], width), strides)]
    if name == "gather" and not inputs[1].batched:
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
        wider = {**params, "dimension_numbers": numbers, "slice_sizes": (*params["slice_sizes"], width)}
        return bind(equation.replace(params=wider), [first, inputs[1].array])
    if name == "scatter-add" and not inputs[1].batched:
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, len(shapes[2])))
        wider = {**params, "dimension_numbers": numbers}
        return bind(equation.replace(params=wider), [widened(0), inputs[1].array, widened(2)])
    if name == "custom_jvp_call" and all(jnp.issubdtype(jnp.result_type(v.array), jnp.inexact) for v in inputs):
        return _with_custom_derivative(equation, [widened(position) for position in range(len(inputs))])
    axes = tuple(-1 if value.batched else None for value in inputs)
    return jax.vmap(lambda *arrays: bind(equation, arrays), axes, -1)(*(value.array for value in inputs))


def _with_custom_derivative(equation: JaxprEqn, arrays: list[Any]) -> list[Any]:
    """Keeps the samples last in the function's own derivative too."""

    def with_tangents(primals: tuple, tangents: tuple) -> tuple:
        return jax.jvp(lambda *values: bind(equation, values), primals, tangents)

    function = jax.custom_jvp(partial(vmap_last, jaxpr_as_fun(equation.params["call_jaxpr"])))
    function.defjvp(partial(vmap_last, with_tangents))
    return function(*arrays)
