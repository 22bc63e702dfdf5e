"""Run a function of one sample on many, with the samples on the *last* axis of every intermediate array.

A processor then handles one sample in each SIMD lane, whatever the function slices, pads or gathers. `jax.vmap` moves
the samples to the front at the first broadcast, and the transposes that follow cost several times the arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, PyTree

from shem.jaxpr.interpreter import bind, interpret

# A primitive that is missing from these lists goes through `jax.vmap`, which is slower but gives the same result.
ELEMENTWISE = frozenset(
    """abs add add_any and atan2 bitcast_convert_type ceil clamp convert_element_type cos cosh div eq erf erf_inv exp
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt safe
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor""".split()  # noqa: SIM905
)
# Their parameters name axes from the front, so one more axis at the back changes nothing.
_AXES_FROM_FRONT = frozenset(
    """concatenate optimization_barrier reduce_and reduce_max reduce_min reduce_or reduce_sum rev split squeeze
    stack""".split()  # noqa: SIM905
)


class _Value(NamedTuple):
    array: Array
    batched: bool = False  # whether its last axis holds the samples


def vmap_last(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `jax.vmap(function, in_axes=-1, out_axes=-1)(*arguments)`."""
    leaves = jax.tree.leaves(arguments)
    width = leaves[0].shape[-1]
    one_sample = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one_sample)

    def apply(equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        if not any(value.batched for value in inputs):
            return [_Value(array) for array in bind(equation, [value.array for value in inputs])]
        if equation.primitive.name == "jit":
            return interpret(equation.params["jaxpr"], inputs, _Value, apply)
        return [_Value(array, True) for array in _batched(equation, inputs, width)]

    results = interpret(traced, [_Value(leaf, True) for leaf in leaves], _Value, apply)
    outputs, structure = jax.tree.flatten(shapes)
    return jax.tree.unflatten(structure, [_widen(a, out.shape, width) for a, out in zip(results, outputs, strict=True)])


def _widen(value: _Value, shape: tuple[int, ...], width: int) -> Array:
    """Broadcast `value` to `width` samples of this `shape`."""
    if value.batched and value.array.shape == (*shape, width):
        return value.array
    rank = jnp.ndim(value.array) - value.batched
    axes = (*range(rank), len(shape)) if value.batched else tuple(range(rank))
    return lax.broadcast_in_dim(value.array, (*shape, width), axes)


def _batched(equation: JaxprEqn, inputs: list[_Value], width: int) -> list[Array]:
    """Apply `equation` to operands of which at least one is batched."""
    name, params, first = equation.primitive.name, equation.params, inputs[0].array
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    shape = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()

    def widened(position: int) -> Array:
        return _widen(inputs[position], shapes[position], width)

    if name in ELEMENTWISE and all(len(own) in (0, len(shape)) for own in shapes):
        takes_scalars = name not in ("select_n", "clamp", "safe")
        operands = [
            value.array if takes_scalars and not (value.batched or own) else _widen(value, shape, width)
            for value, own in zip(inputs, shapes, strict=True)
        ]
        return bind(equation, operands)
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


def _with_custom_derivative(equation: JaxprEqn, arrays: list[Array]) -> list[Array]:
    """Apply a `custom_jvp` function, with the samples last in its derivative too."""

    def with_tangents(primals: tuple, tangents: tuple) -> tuple:
        return jax.jvp(lambda *values: bind(equation, values), primals, tangents)

    function = jax.custom_jvp(partial(vmap_last, jaxpr_as_fun(equation.params["call_jaxpr"])))
    function.defjvp(partial(vmap_last, with_tangents))
    return function(*arrays)
