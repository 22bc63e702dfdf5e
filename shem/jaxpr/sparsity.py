"""Which states each result of a traced function can depend on, whatever the chip, the time and the state.

Each element of a value gets a *mask*: an integer with one bit for each state. Whatever is not understood depends on all
that went into it, so a dependence may be found that does not exist, but none is missed.
"""

import math
import re
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from shem.jaxpr.batching import ELEMENTWISE
from shem.jaxpr.traced import Depends, Operation, TracedFunction

Masks = np.ndarray  # of Python's integers, which have any number of bits

# Operations that only move elements, and how many of their first operands hold those. The rest are indices.
_MOVES: dict[str, int | None] = {
    **dict.fromkeys(("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split")),
    **dict.fromkeys(("squeeze", "stack", "tile", "transpose", "unstack")),
    "gather": 1,
    "dynamic_slice": 1,
    "dynamic_update_slice": 2,
}
_NO_STATE = np.zeros((), object)
_MOST_MOVED = 2**24  # elements, which float32 can still count
_MOST_BITS = 2**28  # in the masks of one value; past that, all its elements share one


def _spread(masks: Masks, shape: tuple[int, ...]) -> Masks:
    return np.broadcast_to(np.asarray(masks, object), shape)


def _merged(masks: Masks, axes: Sequence[int] | None = None) -> Masks:
    """Return the union of the `masks` along these `axes`, or along all."""
    return np.asarray(np.bitwise_or.reduce(masks, None if axes is None else tuple(axes), initial=0), object)


class _Propagation:
    """The masks of a traced function's values, for so many `states`."""

    def __init__(self, traced: TracedFunction, states: int) -> None:
        self._traced, self._states = traced, states

    def results(self, known: dict[int, Masks]) -> list[Masks]:
        """Return the masks of the results, from those of some arguments. Any that they do not reach is `_NO_STATE`."""
        traced = self._traced
        others = dict.fromkeys([*traced.constants, *jax.tree.leaves(traced.arguments)], _NO_STATE)
        return traced.run(traced.results, others | known, self._apply)

    def _apply(self, operation: Operation, operands: list[Masks]) -> list[Masks]:
        if all(each is _NO_STATE for each in operands):
            return [_NO_STATE] * len(operation.outputs)
        operands = [_spread(each, kind.shape) for each, kind in zip(operands, operation.input_types, strict=True)]
        return self._understood(operation, operands) or self._of_everything(operation, operands)

    def _constant(self, number: int) -> np.ndarray | None:
        if self._traced.depends[number]:
            return None
        return np.asarray(self._traced.run([number], {})[0])

    def _of_everything(self, operation: Operation, operands: list[Masks]) -> list[Masks]:
        everything = _merged(np.array([_merged(each).item() for each in operands], object))
        return [_spread(everything, kind.shape) for kind in operation.output_types]

    def _understood(self, operation: Operation, operands: list[Masks]) -> list[Masks] | None:
        """Return the masks of the results element by element, or None where there is no rule for that."""
        name, params = operation.name, operation.params
        if name not in ("stack", "concatenate") and all(each.size == 1 for each in operands):
            return None  # among single numbers, "everything" is exact
        if math.prod(operation.output_types[0].shape) * self._states > _MOST_BITS:
            return None
        if name == "mul":
            return [self._where_not_zero(operation, 0, operands[1]) | self._where_not_zero(operation, 1, operands[0])]
        if name in ELEMENTWISE and name != "bitcast_convert_type":  # which may add an axis
            return [_merged(np.array(np.broadcast_arrays(*operands)), [0])]
        if name.startswith("reduce_") and "axes" in params:
            return [_merged(operands[0], params["axes"])]
        if name == "custom_jvp_call":
            return self._of_call(params["call_jaxpr"], operands)
        if name == "dot_general":
            return [self._of_product(operation, operands)]
        if name in ("scatter-add", "scatter"):
            return self._scattered(operation, operands)
        return self._moved(operation, operands) if name in _MOVES else None

    def _where_not_zero(self, operation: Operation, factor: int, masks: Masks) -> Masks:
        """Return the `masks` that are left after multiplying by the operand at the position `factor`."""
        value = self._constant(operation.inputs[factor])
        return masks if value is None else np.where(value != 0, masks, 0)

    def _of_product(self, operation: Operation, operands: list[Masks]) -> Masks:
        """Return the masks of a `dot_general`. Each side is laid out as [batch, free, contracted]."""
        contracted, batch = operation.params["dimension_numbers"]

        def laid_out(side: int, array: np.ndarray) -> np.ndarray:
            free = [axis for axis in range(array.ndim) if axis not in (*batch[side], *contracted[side])]
            groups = (batch[side], free, contracted[side])
            sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
            return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

        def through(side: int) -> Masks:
            """Return what one side contributes, as [batch, this side's free, the other's free]."""
            masks, other = laid_out(side, operands[side])[:, :, None], self._constant(operation.inputs[1 - side])
            return _merged(masks if other is None else np.where(laid_out(1 - side, other)[:, None] != 0, masks, 0), [3])

        return (through(0) | through(1).swapaxes(1, 2)).reshape(operation.output_types[0].shape)

    def _of_call(self, called: ClosedJaxpr, operands: list[Masks]) -> list[Masks]:
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in called.in_avals]
        traced = TracedFunction(jaxpr_as_fun(called), shapes, [Depends.STATE] * len(shapes))
        return _Propagation(traced, self._states).results(traced.numbered(operands))

    def _moved(self, operation: Operation, operands: list[Masks]) -> list[Masks] | None:
        """Follow an operation that only moves elements, by applying it to their numbers, which count from 1."""
        moved = operands[: _MOVES[operation.name]]
        indices: list = [self._constant(number) for number in operation.inputs[len(moved) :]]
        ends = np.cumsum([each.size for each in moved])
        if any(each is None for each in indices) or ends[-1] >= _MOST_MOVED:
            return None
        numbers = [_numbered(each.shape, end - each.size + 1) for each, end in zip(moved, ends, strict=True)]
        masks = np.concatenate([[0], *(each.ravel() for each in moved)], dtype=object)
        results = operation.bind([*numbers, *indices])
        return [np.asarray(masks.take(np.nan_to_num(each).astype(int), mode="clip"), object) for each in results]

    def _scattered(self, operation: Operation, operands: list[Masks]) -> list[Masks] | None:
        """Follow a scatter. The transpose of adding the updates tells where each of them goes."""
        (base, _, updates), indices = operands, self._constant(operation.inputs[1])
        if indices is None or base.size >= _MOST_MOVED:
            return None
        params, numbers = operation.params, _numbered(base.shape, 1)

        def added(values: Array) -> Array:
            blank = jnp.zeros_like(numbers)
            return jax.lax.scatter_add(blank, indices, values, params["dimension_numbers"], mode=params["mode"])

        (targets,) = jax.vjp(added, _numbered(updates.shape, 0))[1](numbers)
        masks = np.concatenate([[0], base.ravel()], dtype=object)
        np.bitwise_or.at(masks, np.asarray(targets).astype(int).ravel(), updates.ravel())
        return [masks[1:].reshape(base.shape)]


def _numbered(shape: tuple[int, ...], first: int) -> np.ndarray:
    return np.arange(first, first + math.prod(shape), dtype=jnp.result_type(float)).reshape(shape)


def coupling(traced: TracedFunction, shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """Return, for each element of the results, the mask of the second argument's elements on which it depends.

    Both have leaves of these `shapes`.
    """
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    bits = np.split(np.array([1 << number for number in range(ends[-1])], object), ends[:-1])
    known = traced.numbered([list(map(np.reshape, bits, shapes))], first=1)
    with jax.core.eval_context():
        results = _Propagation(traced, int(ends[-1])).results(known)
    return [int(mask) for each, shape in zip(results, shapes, strict=True) for mask in _spread(each, shape).flat]


def states_in(mask: int) -> set[int]:
    """Return the numbers of the bits that are set."""
    return {bit.start() for bit in re.finditer("1", f"{mask:b}"[::-1])}
