"""Which states each result of a traced function can depend on, whatever the chip, the time and the state.

Each element of a value gets a *mark*: an integer with one bit for each state. Whatever is not understood depends on all
that went into it, so a dependence may be found that does not exist, but none is missed.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from shem.jaxpr.batching import ELEMENTWISE
from shem.jaxpr.traced import Depends, Operation, TracedFunction

Marks = np.ndarray  # of Python's integers, which have any number of bits

# Operations that only move elements, and how many of their first operands hold those. The rest are indices.
_MOVES: dict[str, int | None] = {
    **dict.fromkeys(("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split")),
    **dict.fromkeys(("squeeze", "stack", "tile", "transpose", "unstack")),
    "gather": 1,
    "dynamic_slice": 1,
    "dynamic_update_slice": 2,
}
_MOST_MOVED = 2**24  # elements, which float32 can still count
_MOST_BITS = 2**28  # in the marks of one value; past that, all its elements share one


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _spread(marks: Any, shape: tuple[int, ...]) -> Marks:
    return np.broadcast_to(np.asarray(marks, object), shape)


def _merged(marks: Any, axes: Sequence[int] | None = None) -> Marks:
    merged = np.bitwise_or.reduce(marks, None if axes is None else tuple(axes), initial=0)
    return np.asarray(merged, object)


class _Walk:
    """Follows the marks of so many `states` through a program."""

    def __init__(self, program: TracedFunction, states: int) -> None:
        self._program, self._states = program, states

    def results(self, known: dict[int, Marks]) -> list[Marks]:
        """The marks of the results, from those of some arguments. A result without any has a single 0."""
        known = dict(known)
        for operation in self._program.operations:
            if operation.outputs and any(number in known for number in operation.inputs):
                pairs = zip(operation.inputs, operation.equation.invars, strict=True)
                operands = [_spread(known.get(number, 0), _shape(variable)) for number, variable in pairs]
                outputs = self._understood(operation, operands) or self._of_everything(operation, operands)
                known.update(zip(operation.outputs, outputs, strict=True))
        return [np.asarray(known.get(number, 0), object) for number in self._program.results]

    def _constant(self, number: int) -> np.ndarray | None:
        if self._program.depends[number]:
            return None
        return np.asarray(self._program.run([number], {}, Operation.plain)[0])

    def _of_everything(self, operation: Operation, operands: list[Marks]) -> list[Marks]:
        everything = _merged(np.array([_merged(each).item() for each in operands], object))
        return [_spread(everything, _shape(variable)) for variable in operation.equation.outvars]

    def _understood(self, operation: Operation, operands: list[Marks]) -> list[Marks] | None:
        name, params = operation.name, operation.equation.params
        if name not in ("stack", "concatenate") and all(each.size == 1 for each in operands):
            return None  # among single numbers, "everything" is exact
        if math.prod(_shape(operation.equation.outvars[0])) * self._states > _MOST_BITS:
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

    def _where_not_zero(self, operation: Operation, factor: int, marks: Marks) -> Marks:
        """The `marks` that are left after multiplying by the operand of this number."""
        value = self._constant(operation.inputs[factor])
        return marks if value is None else np.where(value != 0, marks, 0)

    def _of_product(self, operation: Operation, operands: list[Marks]) -> Marks:
        """Each side is laid out as [batch, free, contracted]."""
        contracted, batch = operation.equation.params["dimension_numbers"]

        def laid_out(side: int, array: np.ndarray) -> np.ndarray:
            free = [axis for axis in range(array.ndim) if axis not in (*batch[side], *contracted[side])]
            groups = (batch[side], free, contracted[side])
            sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
            return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

        def through(side: int) -> Marks:
            """[batch, this side's free, the other's free]"""
            marks, other = laid_out(side, operands[side])[:, :, None], self._constant(operation.inputs[1 - side])
            return _merged(marks if other is None else np.where(laid_out(1 - side, other)[:, None] != 0, marks, 0), [3])

        return (through(0) | through(1).swapaxes(1, 2)).reshape(_shape(operation.equation.outvars[0]))

    def _of_call(self, called: Any, operands: list[Marks]) -> list[Marks]:
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in called.in_avals]
        program = TracedFunction(jaxpr_as_fun(called), shapes, [Depends.STATE] * len(shapes))
        known = {number: each for (number,), each in zip(program.arguments, operands, strict=True)}
        return _Walk(program, self._states).results(known)

    def _moved(self, operation: Operation, operands: list[Marks]) -> list[Marks] | None:
        """The operation itself moves the elements' numbers, which count from 1."""
        moved = operands[: _MOVES[operation.name]]
        indices = [self._constant(number) for number in operation.inputs[len(moved) :]]
        ends = np.cumsum([each.size for each in moved])
        if any(each is None for each in indices) or ends[-1] >= _MOST_MOVED:
            return None
        numbers = [_numbered(each.shape, end - each.size + 1) for each, end in zip(moved, ends, strict=True)]
        marks = np.concatenate([[0], *(each.ravel() for each in moved)], dtype=object)
        results = operation.plain([*numbers, *indices])
        return [np.asarray(marks.take(np.nan_to_num(each).astype(int), mode="clip"), object) for each in results]

    def _scattered(self, operation: Operation, operands: list[Marks]) -> list[Marks] | None:
        """The transpose of adding the updates tells where each of them goes."""
        (base, _, updates), indices = operands, self._constant(operation.inputs[1])
        if indices is None or base.size >= _MOST_MOVED:
            return None
        params, numbers = operation.equation.params, _numbered(base.shape, 1)

        def added(values: Any) -> Any:
            blank = jnp.zeros_like(numbers)
            return jax.lax.scatter_add(blank, indices, values, params["dimension_numbers"], mode=params["mode"])

        (targets,) = jax.vjp(added, _numbered(updates.shape, 0))[1](numbers)
        marks = np.concatenate([[0], base.ravel()], dtype=object)
        np.bitwise_or.at(marks, np.asarray(targets).astype(int).ravel(), updates.ravel())
        return [marks[1:].reshape(base.shape)]


def _numbered(shape: tuple[int, ...], first: int) -> np.ndarray:
    return np.arange(first, first + math.prod(shape), dtype=jnp.result_type(float)).reshape(shape)


def coupling(program: TracedFunction, shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """For each element of the results, the mark of the second argument's elements on which it depends.

    Both have leaves of these `shapes`.
    """
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    bits = np.split(np.array([1 << number for number in range(ends[-1])], object), ends[:-1])
    known = {n: each.reshape(shape) for n, each, shape in zip(program.arguments[1], bits, shapes, strict=True)}
    with jax.core.eval_context():
        results = _Walk(program, int(ends[-1])).results(known)
    return [int(mark) for each, shape in zip(results, shapes, strict=True) for mark in _spread(each, shape).flat]


def states_in(mark: int) -> set[int]:
    return {bit.start() for bit in re.finditer("1", f"{mark:b}"[::-1])}
