"""The functions of whole arrays, written once for `xp`, which is NumPy or `jax.numpy`. Does not load JAX.

Each takes its arrays, and then its static arguments, which `shapes` has checked.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

Value = Any  # a number or an array, of NumPy or of JAX, as `xp` is

COMPUTED = object()  # stands in a static index for a position that is computed on each chip


def _whole(xp: ModuleType, position: Value, size: int) -> tuple[Value, Value]:
    """Return a computed position as an integer, and whether all of it lies within the axis."""
    whole = xp.round(position).astype(int)
    valid = (abs(position - whole) < 1e-3) & (whole >= -size) & (whole < size)
    return xp.where(valid, whole, 0) % size, valid.all()


def index(xp: ModuleType, x: Value, *arguments: Value) -> Value:
    """Index `x`, given the computed positions, then all the indices, and then the sizes of the computed axes.

    A computed position that does not exist gives NaN, so the sample fails, where JAX would take the nearest.
    """
    *computed, items, sizes = arguments
    if not computed:
        return x[items]
    found = [_whole(xp, xp.asarray(position), size) for position, size in zip(computed, sizes, strict=True)]
    positions = iter(whole for whole, _ in found)
    picked = x[tuple(next(positions) if item is COMPUTED else item for item in items)]
    return xp.where(xp.stack([valid for _, valid in found]).all(), picked, np.nan)


def matmul(xp: ModuleType, first: Value, second: Value) -> Value:
    """Return `first @ second`.

    Where each chip has a matrix of its own, a product and a sum keep the chips side by side in SIMD lanes.
    """
    if xp is np or isinstance(first, np.ndarray) or isinstance(second, np.ndarray) or min(first.ndim, second.ndim) > 1:
        return xp.matmul(first, second)
    return (first * second).sum(-1) if second.ndim == 1 else (first[:, None] * second).sum(-2)


def _along(x: Value, axis: int, part: slice) -> Value:
    return x[(slice(None),) * axis + (part,)]


def pad(xp: ModuleType, x: Value, before: int, after: int, axis: int) -> Value:
    return xp.pad(x, [(before, after) if each == axis else (0, 0) for each in range(x.ndim)])


def shift(xp: ModuleType, x: Value, distance: int, axis: int) -> Value:
    """Move `x` along an axis as `roll` does, but with zeros coming in at the end."""
    size = x.shape[axis]
    before, after = min(max(distance, 0), size), min(max(-distance, 0), size)
    return _along(pad(xp, x, before, after, axis), axis, slice(after, after + size))


def convolve(xp: ModuleType, template: Value, x: Value) -> Value:
    """Return Σ template[d] · x[i - d], with d counted from the template's middle, and zeros beyond the edges."""
    extent = template.shape[: x.ndim]
    padded = xp.pad(x, [(size // 2, size // 2) for size in extent])
    # The gradient of one split is one concatenation, where that of many slices would be many arrays of full size.
    weights = xp.split(template.reshape(-1, *template.shape[x.ndim :]), int(np.prod(extent)))
    terms = []
    for offset, weight in zip(np.ndindex(*extent), weights, strict=True):
        starts = [size - 1 - at for size, at in zip(extent, offset, strict=True)]
        window = tuple(slice(start, start + size) for start, size in zip(starts, x.shape, strict=True))
        terms.append(weight.reshape(weight.shape[1:]) * padded[window])
    return sum(terms[1:], terms[0])


def concatenate(xp: ModuleType, *arguments: Value) -> Value:
    *parts, axis = arguments
    return xp.concatenate([xp.atleast_1d(part) for part in parts], axis)


def softmax(xp: ModuleType, scores: Value, axis: int) -> Value:
    weights = xp.exp(scores - scores.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def cross_entropy(xp: ModuleType, scores: Value, label: Value) -> Value:
    """Return -log softmax(scores)[label], or NaN for a label that is no position in the scores."""
    hot = abs(xp.asarray(label)[..., None] - np.arange(scores.shape[-1])) < 1e-3
    centred = scores - scores.max(-1, keepdims=True)
    entropy = xp.log(xp.exp(centred).sum(-1)) - xp.where(hot, centred, 0).sum(-1)
    return xp.where(hot.any(-1), entropy, np.nan)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "index": index,
    "@": matmul,
    "list": lambda xp, *items: xp.stack(xp.broadcast_arrays(*items)),
    "sum": lambda xp, x, axis: xp.sum(x, axis),
    "mean": lambda xp, x, axis: xp.mean(x, axis),
    "amax": lambda xp, x, axis: xp.max(x, axis),
    "amin": lambda xp, x, axis: xp.min(x, axis),
    "argmax": lambda xp, x, axis: xp.argmax(x, axis).astype(float),
    "argmin": lambda xp, x, axis: xp.argmin(x, axis).astype(float),
    "softmax": softmax,
    "cross_entropy": cross_entropy,
    "roll": lambda xp, x, distance, axis: xp.roll(x, distance, axis),
    "shift": shift,
    "pad": pad,
    "diff": lambda xp, x, axis: _along(x, axis, slice(1, None)) - _along(x, axis, slice(None, -1)),
    "convolve": convolve,
    "concatenate": concatenate,
    "reshape": lambda xp, x, shape: xp.reshape(x, shape),
    "transpose": lambda xp, x, axes: xp.transpose(x, axes),
}
