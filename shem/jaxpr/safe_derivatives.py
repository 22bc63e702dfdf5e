"""Derivatives that survive a harmless overflow, the root of 0, and a branch that is not taken.

The chain rule multiplies derivatives. In 1 / (1 + exp(800)) these are 0 and infinity, and behind an unused branch of
`where` they may be 0 and NaN. A safe operation has the same value as the plain one, but takes such a product to be 0.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from shem.jaxpr.traced import Depends, Operation, TracedFunction

_UNBOUNDED = frozenset(("exp", "expm1", "sinh", "cosh", "log", "log1p", "sqrt", "rsqrt", "pow"))
_safe = Primitive("safe")


def _apply(name: str, *operands: ArrayLike, power: int = 0) -> Array:
    """Apply the safe form of the `lax` function of this `name`, or a "product", in which 0 times anything is 0."""
    dtype = jnp.result_type(*operands)
    alike = jnp.broadcast_arrays(*(jnp.asarray(operand, dtype) for operand in operands))
    return _safe.bind(*alike, name=name, power=power)


_mul, _div, _product = (partial(_apply, name) for name in ("mul", "div", "product"))


def _unless_zero(base: Array, derivative: Array) -> Array:
    """Return the `derivative` of a root, with 0 in place of its infinite value at a `base` of 0."""
    return jnp.where((base == 0) & ~jnp.isfinite(derivative), 0, derivative)


def _power_partials(result: Array, base: Array, exponent: Array) -> tuple:
    by_base = _unless_zero(base, _product(exponent, _apply("pow", base, exponent - 1)))
    return by_base, _product(result, _apply("log", jnp.where(base == 0, 1, base)))


def _share(first: Array, second: Array) -> Array:
    """Return the derivative of max(first, second) in `first`."""
    return jnp.where(first == second, 0.5, first > second).astype(first.dtype)


# The partial derivatives, from the result and the operands. They are safe too, for second derivatives.
_PARTIALS: dict[str, Callable[..., tuple]] = {
    "mul": lambda result, a, b: (b, a),
    "product": lambda result, a, b: (b, a),
    "div": lambda result, a, b: (_div(1.0, b), -_div(result, b)),
    "exp": lambda result, x: (result,),
    "expm1": lambda result, x: (result + 1,),
    "log": lambda result, x: (_div(1.0, x),),
    "log1p": lambda result, x: (_div(1.0, 1 + x),),
    "sqrt": lambda result, x: (_unless_zero(x, _div(0.5, result)),),
    "rsqrt": lambda result, x: (-0.5 * _div(result, x),),
    "pow": _power_partials,
    "square": lambda result, x: (2 * x,),
    "sinh": lambda result, x: (_apply("cosh", x),),
    "cosh": lambda result, x: (_apply("sinh", x),),
    "tanh": lambda result, x: (_mul(1 - result, 1 + result),),
    "logistic": lambda result, x: (_mul(result, 1 - result),),
    "atan": lambda result, x: (_div(1.0, 1 + _mul(x, x)),),
    "sin": lambda result, x: (_apply("cos", x),),
    "cos": lambda result, x: (-_apply("sin", x),),
    "tan": lambda result, x: (1 + _mul(result, result),),
    "max": lambda result, a, b: (_share(a, b), _share(b, a)),
    "min": lambda result, a, b: (_share(b, a), _share(a, b)),
}


def _value(*operands: Array, name: str, power: int) -> Array:
    if name == "product":
        first, second = operands
        return jnp.where((first == 0) | (second == 0), 0, first * second)
    return lax.integer_pow(operands[0], power) if name == "integer_pow" else getattr(lax, name)(*operands)


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, name: str, power: int) -> tuple[Array, Array]:
    result = _safe.bind(*primals, name=name, power=power)
    if name == "integer_pow":
        partials: tuple = (_product(float(power), _apply(name, primals[0], power=power - 1)),)
    else:
        partials = _PARTIALS[name](result, *primals)
    parts = [
        _product(factor, each) for factor, each in zip(partials, tangents, strict=True) if type(each) is not ad.Zero
    ]
    return result, sum(parts[1:], parts[0])


def _transpose(cotangent: Array, derivative: Array, _: object, **params: object) -> tuple:
    """Transpose the product of a derivative and a tangent, which is the only safe operation that is linear."""
    return None, None if type(cotangent) is ad.Zero else _product(derivative, cotangent)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **params: object) -> tuple[Array, int]:
    size, axis = next((each.shape[axis], axis) for each, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [jnp.moveaxis(batching.bdim_at_front(*pair, size), 0, axis) for pair in zip(operands, axes, strict=True)]
    return _safe.bind(*moved, **params), axis


_safe.def_impl(_value)
_safe.def_abstract_eval(lambda *operands, **_: operands[0])
mlir.register_lowering(_safe, mlir.lower_fun(_value, multiple_results=False))
batching.primitive_batchers[_safe] = _batch
ad.primitive_jvps[_safe] = _jvp
ad.primitive_transposes[_safe] = _transpose


def _is_unbounded(traced: TracedFunction, operation: Operation, branching: bool) -> bool:
    """Return whether the value or derivative may be infinite.

    Dividing by a parameter counts only in a function with branches, one of which may guard against its being 0.
    """
    if operation.name == "div" or (operation.name == "integer_pow" and operation.params["y"] < 0):
        divisor = traced.depends[operation.inputs[-1]]
        return bool(divisor if branching else divisor & Depends.VARYING)
    return operation.name in _UNBOUNDED


class SafeDerivatives:
    """An `apply` for `traced.run`, which is safe in each `risky` value: an unbounded one, or one computed from such."""

    def __init__(self, traced: TracedFunction) -> None:
        branching = any(operation.name == "select_n" for operation in traced.operations)
        self.risky: set[int] = set()
        for operation in traced.operations:
            if _is_unbounded(traced, operation, branching) or self.risky.intersection(operation.inputs):
                self.risky.update(operation.outputs)

    def __call__(self, operation: Operation, operands: list[Array]) -> list[Array]:
        known = operation.name in _PARTIALS or operation.name == "integer_pow"
        if known and operation.outputs[0] in self.risky and jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating):
            return [_apply(operation.name, *operands, power=operation.params.get("y", 0))]
        return operation.bind(operands)


def with_safe_derivatives(function: Callable[..., PyTree], *arguments: PyTree, fixed: int = 0) -> PyTree:
    """Return `function(*arguments)`, with safe derivatives. The last `fixed` arguments are parameters and inputs."""
    traced = TracedFunction(function, arguments, [Depends.STATE] * (len(arguments) - fixed) + [Depends.CHIP] * fixed)
    results = traced.run(traced.results, traced.numbered(arguments), SafeDerivatives(traced), effects=True)
    return jax.tree.unflatten(traced.structure, results)
