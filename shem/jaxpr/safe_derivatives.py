"""Derivatives that survive a harmless overflow, the root of 0, and a branch that is not taken.

The chain rule multiplies slopes. In 1 / (1 + exp(800)) these are 0 and infinity, and behind an unused branch of `where`
they may be 0 and NaN. A careful operation has the same value as the plain one, but takes such a product to be 0.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from shem.jaxpr.traced import Depends, Operation, TracedFunction

_UNBOUNDED = frozenset(("exp", "expm1", "sinh", "cosh", "log", "log1p", "sqrt", "rsqrt", "pow"))
_careful = Primitive("careful")


def _apply(name: str, *operands: Any, power: int = 0) -> Array:
    dtype = jnp.result_type(*operands)
    alike = jnp.broadcast_arrays(*(jnp.asarray(operand, dtype) for operand in operands))
    return _careful.bind(*alike, name=name, power=power)


_mul, _div, _product = (partial(_apply, name) for name in ("mul", "div", "product"))


def _unless_zero(base: Array, slope: Array) -> Array:
    """The slope of a root at 0 is infinite, and counts as 0."""
    return jnp.where((base == 0) & ~jnp.isfinite(slope), 0, slope)


def _power_slopes(result: Array, base: Array, exponent: Array) -> tuple:
    by_base = _unless_zero(base, _product(exponent, _apply("pow", base, exponent - 1)))
    return by_base, _product(result, _apply("log", jnp.where(base == 0, 1, base)))


def _share(first: Array, second: Array) -> Array:
    return jnp.where(first == second, 0.5, first > second).astype(first.dtype)


# The slope in each operand, from the result and the operands. They are careful too, for second derivatives.
_SLOPES: dict[str, Callable[..., tuple]] = {
    "mul": lambda result, a, b: (b, a),
    "product": lambda result, a, b: (b, a),
    "div": lambda result, a, b: (_div(1.0, b), -_div(result, b)),
    "exp": lambda result, x: (result,),
    "expm1": lambda result, x: (result + 1,),
    "log": lambda result, x: (_div(1.0, x),),
    "log1p": lambda result, x: (_div(1.0, 1 + x),),
    "sqrt": lambda result, x: (_unless_zero(x, _div(0.5, result)),),
    "rsqrt": lambda result, x: (-0.5 * _div(result, x),),
    "pow": _power_slopes,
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


def _derivative(primals: Sequence[Array], tangents: Sequence[Any], *, name: str, power: int) -> tuple[Array, Array]:
    result = _careful.bind(*primals, name=name, power=power)
    if name == "integer_pow":
        slopes: tuple = (_product(float(power), _apply(name, primals[0], power=power - 1)),)
    else:
        slopes = _SLOPES[name](result, *primals)
    parts = [_product(slope, each) for slope, each in zip(slopes, tangents, strict=True) if type(each) is not ad.Zero]
    return result, sum(parts[1:], parts[0])


def _transposed(cotangent: Any, slope: Array, _: Any, **params: Any) -> tuple:
    """Only a product of a slope and a tangent is ever transposed."""
    return None, None if type(cotangent) is ad.Zero else _product(slope, cotangent)


def _batched(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Array, int]:
    size, axis = next((each.shape[axis], axis) for each, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [jnp.moveaxis(batching.bdim_at_front(*pair, size), 0, axis) for pair in zip(operands, axes, strict=True)]
    return _careful.bind(*moved, **params), axis


_careful.def_impl(_value)
_careful.def_abstract_eval(lambda *operands, **_: operands[0])
mlir.register_lowering(_careful, mlir.lower_fun(_value, multiple_results=False))
batching.primitive_batchers[_careful] = _batched
ad.primitive_jvps[_careful] = _derivative
ad.primitive_transposes[_careful] = _transposed


def _is_unbounded(program: TracedFunction, operation: Operation, branching: bool) -> bool:
    """Dividing by a parameter is safe, unless a branch guards against its being 0."""
    if operation.name == "div" or (operation.name == "integer_pow" and operation.equation.params["y"] < 0):
        divisor = program.depends[operation.inputs[-1]]
        return bool(divisor if branching else divisor & Depends.VARYING)
    return operation.name in _UNBOUNDED


class SafeDerivatives:
    """Applies a program's operations, carefully from the first whose value or slope is unbounded."""

    def __init__(self, program: TracedFunction) -> None:
        branching = any(operation.name == "select_n" for operation in program.operations)
        self.risky: set[int] = set()
        for operation in program.operations:
            if _is_unbounded(program, operation, branching) or self.risky.intersection(operation.inputs):
                self.risky.update(operation.outputs)

    def __call__(self, operation: Operation, operands: list[Any]) -> list[Any]:
        known = operation.name in _SLOPES or operation.name == "integer_pow"
        if known and operation.outputs[0] in self.risky and jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating):
            return [_apply(operation.name, *operands, power=operation.equation.params.get("y", 0))]
        return operation.plain(operands)


def with_safe_derivatives(function: Callable[..., Any], *arguments: Any, fixed: int = 0) -> Any:
    """`function(*arguments)`, with careful derivatives. The last `fixed` arguments are parameters and inputs."""
    roles = [Depends.STATE] * (len(arguments) - fixed) + [Depends.CHIP] * fixed
    program = TracedFunction(function, arguments, roles)
    numbers = [number for numbers in program.arguments for number in numbers]
    known = dict(zip(numbers, jax.tree.leaves(arguments), strict=True))
    return jax.tree.unflatten(
        program.structure, program.run(program.results, known, SafeDerivatives(program), effects=True)
    )
