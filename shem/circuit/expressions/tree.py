"""The circuit file's expressions, as trees. They are never passed to `eval`. Does not load JAX."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

MANY = 100_000

# Each function's fewest and most arguments.
ELEMENTWISE_FUNCTIONS = (
    dict.fromkeys(
        ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt", "abs", "sigmoid"), (1, 1)
    )
    | dict.fromkeys(("sign", "floor", "round", "not"), (1, 1))
    | {"where": (3, 3), "min": (1, MANY), "max": (1, MANY), "clip": (3, 3), "mod": (2, 2)}
    | {"pulse": (6, 7), "pwl": (2, MANY)}
)
ARRAY_FUNCTIONS = (
    dict.fromkeys(("sum", "mean", "argmax", "argmin", "softmax"), (1, 2))
    | dict.fromkeys(("len", "eye", "diff"), (1, 1))
    | {"range": (1, 2), "roll": (2, 3), "shift": (2, 3), "pad": (3, 4), "convolve": (2, 2), "cross_entropy": (2, 2)}
    | {"concatenate": (1, MANY), "reshape": (2, MANY), "transpose": (1, MANY)}
)
# Each gives one number for a whole run. Its first argument is the signal that it follows.
WINDOWED_FUNCTIONS = ("highest", "lowest", "average", "rms", "integral")
WAVEFORM_FUNCTIONS = (
    dict.fromkeys(WINDOWED_FUNCTIONS, (1, 3))
    | {"at": (2, 2), "crossing": (2, 3), "settling": (3, 3), "frequency": (1, 1)}
    | {"gain": (3, 3), "phase": (3, 3), "bandwidth": (2, 2)}
)
SMALL_SIGNAL_FUNCTIONS = ("gain", "phase", "bandwidth")  # their second argument is the name of the stimulus
FUNCTIONS = ELEMENTWISE_FUNCTIONS | ARRAY_FUNCTIONS | WAVEFORM_FUNCTIONS
SOURCES = ("pulse", "pwl")

OPERATORS: dict[str, Callable] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
}
COMPARISONS: dict[str, Callable] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
CONDITIONS = (*COMPARISONS, "and", "or", "not")

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Call:
    """An operator, a comparison or a function; or "@", "list" for [a, b], or "index" for x[i].

    As parsed, the arguments may hold the calls "axis=", "slice", "None" and "...". Once the shapes are checked, what
    must be known beforehand, such as an axis, has moved to `static`.
    """

    function: str
    arguments: tuple["Expression", ...]
    depth: int = 1
    static: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Constant:
    """An array that is the same on every chip."""

    array: np.ndarray


Expression = float | str | Call | Constant  # a str is a name; `pi` is a number, and `t` a name


def literal(value: np.ndarray) -> float | Constant:
    return Constant(value) if np.ndim(value) else float(value)


def nodes(expression: Expression) -> Iterator[Expression]:
    waiting = [expression]
    while waiting:
        yield (node := waiting.pop())
        if isinstance(node, Call):
            waiting += node.arguments[::-1]


def calls(expression: Expression, *functions: str) -> Iterator[Call]:
    return (node for node in nodes(expression) if isinstance(node, Call) and node.function in functions)


def sources(expression: Expression) -> Iterator[Call]:
    return calls(expression, *SOURCES)


def names(*expressions: Expression) -> set[str]:
    """What they depend on, with `t` for a source."""
    found = {node for expression in expressions for node in nodes(expression) if isinstance(node, str)}
    return found | {"t"} if any(any(sources(expression)) for expression in expressions) else found


def show(expression: Expression, inner: bool = False) -> str:
    """A parsed expression as text, for a message."""
    if not isinstance(expression, Call):
        return "[…]" if isinstance(expression, Constant) else str(expression).removesuffix(".0")
    name, arguments = expression.function, expression.arguments
    listed = ", ".join(show(argument) for argument in arguments[name == "index" :][:8])
    if name == "slice":
        return ":".join(show(argument).replace("None", "") for argument in arguments).removesuffix(":")
    if name == "index":
        return f"{show(arguments[0], inner=True)}[{listed}]"
    forms = {"list": f"[{listed}]", "axis=": f"axis={listed}", "None": name, "...": name}
    if name in forms or name in FUNCTIONS:
        return forms.get(name, f"{name}({listed})")
    operands = [show(argument, inner=True) for argument in arguments]
    if name == "neg":
        return f"-{operands[0]}"
    text = f" {name} ".join(operands).replace("+ -", "- ")
    return f"({text})" if inner else text
