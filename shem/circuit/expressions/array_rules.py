"""Each array function's shape and static arguments, from those of its arguments. Does not load JAX."""

import math
from collections.abc import Callable

import numpy as np

from shem.circuit.expressions.shapes import Result, ShapeError, Term, broadcast, check_choices, integer, integers

_MOST_WEIGHTS = 256  # of a template, each of which is a term of the compiled code
# The measures that a user may have meant, who reduces a single number.
_OVER_TIME = {"amax": "highest", "amin": "lowest", "mean": "average", "sum": "integral"}


def _axes(name: str, x: Term, axis: Term) -> tuple[int, ...]:
    axes, count = integers(axis, f"the axis of {name}").ravel(), len(x.shape)
    if not ((-count <= axes) & (axes < count)).all() or len(set(axes % count)) < len(axes):
        raise ShapeError(f"{name} cannot work along the axis {axis.text}, since {x}.")
    return tuple((axes % count).tolist())


def _one_axis(name: str, x: Term, axis: Term | None) -> int:
    if axis is None and len(x.shape) > 1:
        raise ShapeError(f"{name} needs an axis, as in axis=0, since {x}.")
    if axis is not None and axis.shape:
        raise ShapeError(f"{name} works along one axis, but {axis}.")
    return 0 if axis is None else _axes(name, x, axis)[0]


def _resized(x: Term, axis: int, change: int) -> tuple[int, ...]:
    return tuple(size + change if each == axis else size for each, size in enumerate(x.shape))


def _reduction(name: str, axis: Term | None, x: Term) -> Result:
    if axis is None:
        return (), (None,)
    axes = (_one_axis(name, x, axis),) if name.startswith("arg") else _axes(name, x, axis)
    shape = tuple(size for each, size in enumerate(x.shape) if each not in axes)
    return shape, (axes[0] if len(axes) == 1 else axes,)


def _softmax(name: str, axis: Term | None, x: Term) -> Result:
    return x.shape, (-1 if axis is None else _one_axis(name, x, axis),)


def _moved(name: str, axis: Term | None, x: Term, distance: Term) -> Result:
    along = None if name == "roll" and axis is None else _one_axis(name, x, axis)
    return x.shape, (integer(distance, f"the distance of {name}"), along)


def _pad(name: str, axis: Term | None, x: Term, *widths: Term) -> Result:
    before, after = (integer(width, "the width of pad") for width in widths)
    if min(before, after) < 0:
        raise ShapeError("pad cannot add fewer than 0 elements. Cut an array with a slice, as in x[1:].")
    along = _one_axis(name, x, axis)
    return _resized(x, along, before + after), (before, after, along)


def _diff(name: str, axis: Term | None, x: Term) -> Result:
    along = len(x.shape) - 1 if axis is None else _one_axis(name, x, axis)
    return _resized(x, along, -1), (along,)


def _concatenate(name: str, axis: Term | None, *parts: Term) -> Result:
    first, *others = (part._replace(shape=part.shape or (1,)) for part in parts)
    along = 0 if axis is None else _one_axis(name, first, axis)
    for other in others:
        alike = len(other.shape) == len(first.shape)
        if not alike or _resized(first, along, other.shape[along] - first.shape[along]) != other.shape:
            raise ShapeError(f"{first} and {other}, and these cannot be joined along the axis {along}.")
    return _resized(first, along, sum(other.shape[along] for other in others)), (along,)


def _sizes(terms: tuple[Term, ...], role: str) -> tuple[int, ...]:
    return tuple(size for term in terms for size in integers(term, role).ravel().tolist())


def _reshape(name: str, _: None, x: Term, *sizes: Term) -> Result:
    wanted, count = _sizes(sizes, "a size"), math.prod(x.shape)
    rest = count // max(-math.prod(wanted), 1)
    shape = tuple(rest if size == -1 else size for size in wanted)
    if wanted.count(-1) > 1 or min(shape) < 1 or math.prod(shape) != count:
        raise ShapeError(f"{x}, which cannot be reshaped to {wanted}.")
    return shape, (shape,)


def _transpose(name: str, _: None, x: Term, *axes: Term) -> Result:
    order = _sizes(axes, "an axis") or tuple(range(len(x.shape)))[::-1]
    if sorted(order) != list(range(len(x.shape))):
        raise ShapeError(f"{x}, so {order} is no order of its axes.")
    return tuple(x.shape[axis] for axis in order), (order,)


def _matmul(name: str, _: None, first: Term, second: Term) -> Result:
    if not (first.shape and second.shape and first.shape[-1] == second.shape[-2:][0]):
        raise ShapeError(f"{first} and {second}, but @ needs the last size of one to be the first of the other.")
    try:
        stacked = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    except ValueError:
        raise ShapeError(f"{first} and {second}, and these stacks of matrices do not broadcast together.") from None
    return (*stacked, *first.shape[-2:-1], *second.shape[-2:][1:]), ()


def _convolve(name: str, _: None, template: Term, x: Term) -> Result:
    extent, cells = template.shape[: len(x.shape)], template.shape[len(x.shape) :]
    if not x.shape or len(extent) < len(x.shape) or cells not in ((), x.shape) or not all(n % 2 for n in extent):
        raise ShapeError(
            f"{template} and {x}, but a template needs an odd size for each axis of the array. For weights that differ "
            "between cells, the array's shape follows those."
        )
    if math.prod(extent) > _MOST_WEIGHTS:
        raise ShapeError(f"{template}, past the limit of {_MOST_WEIGHTS} weights. Use a matrix and @.")
    return x.shape, ()


def _cross_entropy(name: str, _: None, scores: Term, label: Term) -> Result:
    if label.shape not in ((), scores.shape[:-1]):
        raise ShapeError(f"{scores} and {label}, but cross_entropy needs one label, a number, for a vector of scores.")
    check_choices(label, scores.shape[-1], 0, scores)
    return scores.shape[:-1], ()


def _list(name: str, _: None, *items: Term) -> Result:
    for item in items:
        if item.shape != items[0].shape:
            raise ShapeError(f"{items[0]} and {item}, but the items of a list need the same shape.")
    return (len(items), *broadcast(items)), ()


# Each function's rule, how many of its arguments are arrays, and how many come before its axis if it takes one.
_ALL = 2**31
_RULES: dict[str, tuple[Callable[..., Result], int, int | None]] = {
    **dict.fromkeys(("sum", "mean", "amax", "amin", "argmax", "argmin"), (_reduction, 1, 1)),
    **dict.fromkeys(("roll", "shift"), (_moved, 1, 2)),
    "softmax": (_softmax, 1, 1),
    "pad": (_pad, 1, 3),
    "diff": (_diff, 1, 1),
    "concatenate": (_concatenate, _ALL, _ALL),
    "reshape": (_reshape, 1, None),
    "transpose": (_transpose, 1, None),
    "@": (_matmul, 2, None),
    "convolve": (_convolve, 2, None),
    "cross_entropy": (_cross_entropy, 2, None),
    "list": (_list, _ALL, None),
}


def rule(name: str, terms: list[Term], axis: Term | None) -> tuple[list[Term], Result] | None:
    """Return the arguments that are arrays, and the result; or None for a function that works element by element."""
    if name not in _RULES:
        return None
    function, arrays, before_axis = _RULES[name]
    word = name.removeprefix("a") if name in ("amax", "amin") else name
    positional = before_axis is not None and len(terms) > before_axis
    if axis is not None and (positional or before_axis is None):
        raise ShapeError(f"{word} takes no second axis." if positional else f"{word} takes no axis.")
    if positional:
        terms, axis = terms[:-1], terms[-1]
    if not terms[0].shape and name not in ("list", "concatenate", "reshape", "@", "convolve"):
        remedy = f" Over time, the measure is {_OVER_TIME[name]}(x)." if name in _OVER_TIME else ""
        raise ShapeError(f"{word} needs an array, but {terms[0]}.{remedy}")
    return terms[:arrays], function(word, axis, *terms)
