"""The circuit file's expressions, as trees. They are never passed to `eval`. Does not load JAX."""

import operator
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from shem.measures.measure import Argument, Measure, Signal
from shem.measures.registry import ARGUMENT_COUNTS, KINDS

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
# The kinds of measure. Each gives one number for a whole run, and its first argument is the signal that it follows.
WAVEFORM_FUNCTIONS = ARGUMENT_COUNTS
FUNCTIONS = ChainMap(ELEMENTWISE_FUNCTIONS, ARRAY_FUNCTIONS, WAVEFORM_FUNCTIONS)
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


class MeasureCall(NamedTuple):
    """The parts of a call of a kind of measure."""

    kind: str
    signal: Expression
    stimulus: Expression | None
    arguments: tuple[Expression, ...]

    @classmethod
    def of(cls, call: Call) -> "MeasureCall":
        signal, *others = call.arguments
        stimulus = others.pop(0) if KINDS[call.function].has_stimulus else None
        return cls(call.function, signal, stimulus, tuple(others))

    def lowered(self, signal: Signal, lower: Callable[[Expression], Argument]) -> Measure:
        """Return the Measure of this `signal`. `lower` makes each argument a number, or a function of (p, u)."""
        stimulus = None if self.stimulus is None else str(self.stimulus)
        return Measure(self.kind, signal, tuple(map(lower, self.arguments)), stimulus)


def is_measure(expression: Expression) -> TypeGuard[Call]:
    return isinstance(expression, Call) and expression.function in KINDS


def small_signal_calls(expression: Expression) -> list[MeasureCall]:
    return [MeasureCall.of(call) for call in calls(expression, *KINDS) if KINDS[call.function].has_stimulus]


def sources(expression: Expression) -> Iterator[Call]:
    return calls(expression, *SOURCES)


def names(*expressions: Expression) -> set[str]:
    """Return the names on which the expressions depend, with `t` for a source."""
    found = {node for expression in expressions for node in nodes(expression) if isinstance(node, str)}
    return found | {"t"} if any(any(sources(expression)) for expression in expressions) else found


def show(expression: Expression, inner: bool = False) -> str:
    """Return a parsed expression as text, for a message."""
    if not isinstance(expression, Call):
        return "[…]" if isinstance(expression, Constant) else str(expression).removesuffix(".0")
    name, arguments = expression.function, expression.arguments
    items = arguments[1:] if name == "index" else arguments
    listed = ", ".join(show(item) for item in items[:8])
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
