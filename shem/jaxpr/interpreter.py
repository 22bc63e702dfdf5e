"""The one walk through a jaxpr, on which every analysis and transformation in this package is built."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike
from jaxtyping import Array

from shem.jaxpr.compatibility import check_primitives

Value = TypeVar("Value")


def interpret(
    traced: ClosedJaxpr,
    arguments: Sequence[Value],
    lift: Callable[[Array], Value],
    apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Return the results of `traced`, for values of any kind.

    `lift` turns a constant into such a value, and `apply(equation, operands)` gives the results of one equation.
    """
    check_primitives()
    values = dict(zip(traced.jaxpr.constvars, map(lift, traced.consts), strict=True))
    values.update(zip(traced.jaxpr.invars, arguments, strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[Value]:
        return [lift(each.val) if isinstance(each, Literal) else values[each] for each in variables]

    for equation in traced.jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(traced.jaxpr.outvars)


def bind(equation: JaxprEqn, operands: Sequence[ArrayLike]) -> list[Array]:
    """Return the results of one traced equation on new operands."""
    with equation.ctx.manager:
        result = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def evaluate(traced: ClosedJaxpr, constants: Sequence[ArrayLike], *arguments: ArrayLike) -> list[Array]:
    """Return the results of `traced`, with these `constants` in place of those that it closed over."""
    return jax.core.eval_jaxpr(traced.jaxpr, constants, *arguments)
