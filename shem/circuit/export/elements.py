"""An expression of arrays as one of scalars for each element. Does not load JAX."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from shem.circuit.expressions import arrays, numpy_values
from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.tree import Call, Constant, Expression, Shape, names
from shem.errors import ShemError

MAX_TERMS = 300_000

_UNWRITTEN = ("argmax", "argmin", "cross_entropy")


class UnwritableError(ShemError):
    """Something that a netlist cannot do, which the message names."""


def _paired(function: str, items: Sequence[Expression]) -> Expression:
    half = len(items) // 2
    return Call(function, (_paired(function, items[:half]), _paired(function, items[half:]))) if half else items[0]


class _Element:
    """A sum of expressions. NumPy's own functions do their arithmetic on arrays of these, and terms of 0 drop out."""

    def __init__(self, *terms: Expression) -> None:
        self.terms = [term for term in terms if term != 0]

    @staticmethod
    def of(value: "_Element | float") -> "_Element":
        return value if isinstance(value, _Element) else _Element(float(value))

    @property
    def expression(self) -> Expression:
        return _paired("+", self.terms or [0.0])

    def __add__(self, other: "_Element | float") -> "_Element":
        total = _Element()
        total.terms = self.terms + _Element.of(other).terms
        return total

    def __mul__(self, other: "_Element | float") -> "_Element":
        factors = self.expression, _Element.of(other).expression
        return _Element() if 0 in factors else _Element(_paired("*", [each for each in factors if each != 1] or [1.0]))

    def __sub__(self, other: "_Element | float") -> "_Element":
        return self + _applied("neg", other)

    def __truediv__(self, other: "_Element | float") -> "_Element":
        return _applied("/", self, other)

    __radd__, __rmul__ = __add__, __mul__


def _applied(function: str, *operands: _Element | float) -> _Element:
    return _Element(Call(function, tuple(_Element.of(operand).expression for operand in operands)))


def _each(function: Callable[..., _Element], *operands: ArrayLike) -> np.ndarray:
    """Apply a function to each element of the broadcast operands."""
    result = np.empty(np.broadcast_shapes(*{np.shape(operand) for operand in operands}), object)
    broadcast = [np.broadcast_to(np.asarray(operand), result.shape) for operand in operands]
    for index in np.ndindex(result.shape):
        result[index] = function(*(operand[index] for operand in broadcast))
    return result


def _numbers(values: ArrayLike) -> np.ndarray:
    return _each(_Element.of, np.asarray(values))


class Elements:
    """Writes a circuit's expressions out, element by element.

    `constants` holds the values of the names that stay fixed in the netlist's one run.
    """

    def __init__(self, shapes: Mapping[str, Shape], constants: Mapping[str, Value]) -> None:
        self._shapes, self._constants = shapes, constants
        self._taken, self._terms = set(shapes), 0
        self._names: dict[str, np.ndarray] = {}

    def names(self, name: str) -> np.ndarray:
        """Return the name of each element: x[0, 1] is called x_0_1."""
        if not (shape := self._shapes.get(name)):
            return np.array(name, object)
        if name not in self._names:
            self._names[name] = np.empty(shape, object)
            for index in np.ndindex(shape):
                word = "_".join(map(str, (name, *index)))
                while word in self._taken:
                    word += "_"
                self._taken.add(word)
                self._names[name][index] = word
        return self._names[name]

    def written(self, name: str, expression: Expression) -> dict[str, Expression]:
        """Return the expression for each element of the array `name`, by the name of that element."""
        words = self.names(name)
        elements = np.broadcast_to(self.elements(expression), words.shape)
        return {word: element.expression for word, element in zip(words.flat, elements.flat, strict=True)}

    def elements(self, expression: Expression) -> np.ndarray:
        """Return an expression as an array of `_Element`."""
        if isinstance(expression, str):
            return _each(_Element, self.names(expression))
        if not isinstance(expression, Call):
            return _numbers(expression.array if isinstance(expression, Constant) else expression)
        name, arguments = expression.function, expression.arguments
        if name in _UNWRITTEN or (name == "index" and len(arguments) > 1):
            return self._worked_out(expression)
        operands = [self.elements(argument) for argument in arguments]
        if name == "@":
            self._count(operands[0].size * operands[1].size // operands[0].shape[-1])
        result = self._call(name, operands, expression.static)
        self._count(result.size * (operands[0].size // result.size if name == "convolve" else 1))
        return result

    def _count(self, terms: int) -> None:
        self._terms += terms
        if self._terms > MAX_TERMS:
            raise ShemError(
                f"Written out, the circuit's arrays have more than {MAX_TERMS:,} terms, which is too many for a "
                "netlist. Export a smaller circuit, or the design with --format json or csv."
            )

    def _worked_out(self, call: Call) -> np.ndarray:
        """Evaluate a call that picks an element, which SPICE cannot do, if it picks the same one all the time."""
        picking = call.arguments[1:] if call.function == "index" else call.arguments
        if not names(*picking) <= self._constants.keys():
            raise UnwritableError("an index that changes within the run" if call.function == "index" else call.function)
        if call.function != "index":
            return _numbers(numpy_values.value(call, self._constants))
        positions = iter(np.round(numpy_values.value(each, self._constants)).astype(int) for each in picking)
        items = tuple(next(positions) if item is arrays.COMPUTED else item for item in call.static[0])
        return _numbers(self.elements(call.arguments[0])[items])

    def _call(self, name: str, operands: list[np.ndarray], static: tuple) -> np.ndarray:
        if name in ("amax", "amin"):
            axes = range(operands[0].ndim) if static[0] is None else np.atleast_1d(static[0]).tolist()
            last = np.moveaxis(operands[0], list(axes), range(-len(axes), 0))
            rows = last.reshape(*last.shape[: -len(axes)], -1)
            return _each(lambda *row: _applied(name[1:], *row), *np.moveaxis(rows, -1, 0))
        if name == "softmax":
            peak = np.expand_dims(self._call("amax", operands, static), static[0])
            weights = _each(lambda score: _applied("exp", score), operands[0] - peak)
            return weights / weights.sum(static[0], keepdims=True)
        if name == "mean":
            total = _numbers(np.sum(operands[0], static[0]))
            return _each(lambda element: element / (operands[0].size // total.size), total)
        if name in arrays.FUNCTIONS:
            return _numbers(arrays.FUNCTIONS[name](np, *operands, *static))
        if name == "*":
            return _each(_Element.__mul__, *operands)
        return _each(lambda *elements: _applied(name, *elements), *operands)
