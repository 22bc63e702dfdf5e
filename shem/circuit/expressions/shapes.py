"""Check a parsed expression's shapes, and work out whatever in it is constant. Does not load JAX."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from shem.circuit.expressions import numpy_values
from shem.circuit.expressions.arrays import COMPUTED, Value
from shem.circuit.expressions.tree import (
    CONDITIONS,
    SOURCES,
    WAVEFORM_FUNCTIONS,
    Call,
    Constant,
    Expression,
    Shape,
    literal,
    show,
)
from shem.errors import ShemError
from shem.files.text import shorten

MAX_ELEMENTS = 4_000_000
MAX_AXES = 8

Result = tuple[Shape, tuple]  # a function's shape, and its static arguments


class Term(NamedTuple):
    """A checked expression."""

    expression: Expression
    shape: Shape = ()
    constant: Value = None  # its value, if that is the same on every chip, at every corner and at all times
    is_condition: bool = False
    choices: np.ndarray | None = None  # all the values that it can take, where these are known
    why_not: str = ""  # why it is no constant, for messages
    parsed: Expression = 0.0  # as the user wrote it

    @property
    def text(self) -> str:
        return shorten(show(self.parsed))

    def __str__(self) -> str:
        return f"{self.text} {f'has the shape {self.shape}' if self.shape else 'is one number'}"


class ShapeError(ShemError):
    """A mistake in an expression, to which `Scope.checking` adds the place in the file."""


def constant_term(value: Value) -> Term:
    value = np.asarray(value, np.float64)
    return Term(literal(value), value.shape, value)


def check_size(shape: Shape, what: str) -> None:
    if not 0 < math.prod(shape) <= MAX_ELEMENTS or len(shape) > MAX_AXES:
        limits = f"from 1 to {MAX_ELEMENTS:,} elements, and up to {MAX_AXES} axes"
        raise ShapeError(f"{what} has the shape {shape}, but an array has {limits}.")


def broadcast(terms: Sequence[Term]) -> Shape:
    """Return the shape to which the terms broadcast, or name two that do not."""
    shapes = {term.shape: term for term in terms if term.shape}
    for second in shapes.values():
        for first in shapes.values():
            if any(1 != a != b != 1 for a, b in zip(first.shape[::-1], second.shape[::-1], strict=False)):
                raise ShapeError(f"{second} and {first}, and these do not broadcast together.")
    return np.broadcast_shapes(*shapes) if shapes else ()


def integers(term: Term, role: str) -> np.ndarray:
    """Return the whole numbers of an argument that has to be a constant. `role` names it in messages."""
    if term.constant is None:
        raise ShapeError(f"{role} must be a constant, but {term.why_not}.")
    with np.errstate(all="ignore"):
        whole = np.round(term.constant)
        fits = (abs(term.constant - whole) <= 1e-9 * np.maximum(abs(whole), 1)) & (abs(whole) < 2**31)
    if not np.all(fits):
        found = np.ravel(term.constant)[~np.ravel(fits)][0]
        raise ShapeError(f"{role} must be a whole number below 2**31, but {term.text} comes to {found:g}.")
    return np.asarray(whole, int)


def integer(term: Term, role: str) -> int:
    if term.shape:
        raise ShapeError(f"{role} must be one number, but {term}.")
    return int(integers(term, role))


def check_choices(position: Term, count: int, lowest: int, array: Term) -> None:
    """Refuse a position that can lie outside the array, where its values are known."""
    known = position.constant if position.choices is None else position.choices
    if known is None:
        return
    values = np.ravel(known)
    wrong = values[(values < lowest) | (values >= count) | (abs(values - np.round(values)) > 1e-6)]
    if wrong.size:
        found = "there is no position" if isinstance(position.parsed, float) else f"{position.text} can be"
        message = f"{found} {wrong[-1]:g}: {array}, so a position is a whole number from 0 to {count - 1}."
        if values.min() == 1 < len(values):
            message += f" Write {show(position.parsed)} - 1 for numbers that count from 1."
        raise ShapeError(message)


class Checker:
    """Turns a parsed expression into a Term.

    `lookup(name, only_shape)` says what a name stands for. `rule` gives the shape of an array function.
    """

    def __init__(self, lookup: Callable[[str, bool], Term], rule: Callable[..., tuple | None]) -> None:
        self._lookup, self._rule = lookup, rule
        self._only_shape = False

    def check(self, parsed: Expression) -> Term:
        if isinstance(parsed, str):
            term = self._lookup(parsed, self._only_shape)
        elif isinstance(parsed, Call):
            term = self._call(parsed)
        else:
            term = constant_term(parsed.array if isinstance(parsed, Constant) else parsed)
        return term._replace(parsed=parsed)

    def _call(self, call: Call) -> Term:
        name, arguments, axis = call.function, list(call.arguments), None
        if name in WAVEFORM_FUNCTIONS:
            raise ShapeError(
                f"{name} measures a whole run, so it may stand only under measures, in a trim or the loss."
            )
        if name == "index":
            return self._index(call)
        if isinstance(last := arguments[-1], Call) and last.function == "axis=":
            axis = self.check(last.arguments[0])
            arguments.pop()
        if name == "len" and axis is None:
            return self._length(arguments[0])
        terms = [self.check(argument) for argument in arguments]
        if name in ("range", "eye") and axis is None:
            return _range_or_eye(name, terms)
        name = f"a{name}" if name in ("max", "min") and len(terms) == 1 else name
        if (found := self._rule(name, terms, axis)) is not None:
            operands, (shape, static) = found
            return _combined(call, name, operands, shape, static)
        if axis is not None:
            raise ShapeError(f"{name} takes no axis here.")
        if name == "pwl" and (shaped := [time for time in terms[::2] if time.shape]):
            raise ShapeError(f"each time of pwl must be one number, but {shaped[0]}.")
        if name in SOURCES:
            self._lookup("t", self._only_shape)
        return _combined(call, name, terms, broadcast(terms))

    def _length(self, argument: Expression) -> Term:
        before, self._only_shape = self._only_shape, True
        array = self.check(argument)
        self._only_shape = before
        if not array.shape:
            raise ShapeError(f"len needs an array, but {array}.")
        return constant_term(array.shape[0])

    def _index(self, call: Call) -> Term:
        array, parts = self.check(call.arguments[0]), call.arguments[1:]
        kinds = [part.function if isinstance(part, Call) else "" for part in parts]
        spare = len(array.shape) - sum(kind not in ("None", "...") for kind in kinds)
        if spare < 0 or kinds.count("...") > 1:
            raise ShapeError(f"{shorten(show(call))} has too many indices, since {array}.")
        items: list[Value] = []
        placeholders: list[Value] = []  # `items`, with zeros for each position
        computed, sizes, axis = [], [], 0
        for part, kind in zip(parts, kinds, strict=True):
            item: Value
            placeholder: Value
            if kind in ("None", "..."):
                item = placeholder = None if kind == "None" else Ellipsis
            elif isinstance(part, Call) and kind == "slice":
                item = placeholder = self._slice(part)
            else:
                position = self._position(part, array, axis)
                item, placeholder = COMPUTED, np.broadcast_to(0, position.shape)
                if position.constant is not None:
                    item = integers(position, "an index") if position.shape else integer(position, "an index")
                else:
                    computed.append(position)
                    sizes.append(array.shape[axis])
            items.append(item)
            placeholders.append(placeholder)
            axis += {"None": 0, "...": spare}.get(kind, 1)
        shape = _indexed_shape(array, placeholders, call)
        return _combined(call, "index", [array, *computed], shape, (tuple(items), tuple(sizes)))

    def _position(self, part: Expression, array: Term, axis: int) -> Term:
        position = self.check(part)
        if position.is_condition:
            raise ShapeError(f"{position.text} is a condition, which cannot index. Write where(condition, x, 0).")
        check_choices(position, array.shape[axis], -array.shape[axis], array)
        return position

    def _slice(self, part: Call) -> slice:
        limits = [
            None if isinstance(each, Call) and each.function == "None" else integer(self.check(each), "a slice's limit")
            for each in part.arguments
        ]
        if limits[2] == 0:
            raise ShapeError("a slice's step cannot be 0.")
        return slice(*limits)


def _indexed_shape(array: Term, items: list[Value], call: Call) -> Shape:
    """Return the shape of `array[items]`, by NumPy's own rules, on elements that take no memory."""
    index = items if any(item is ... for item in items) else [*items, ...]  # so that one element is an array too
    try:
        return np.empty(array.shape, np.dtype([]))[tuple(index)].shape
    except (IndexError, ValueError):
        shapes = " and ".join(str(item.shape) for item in items if isinstance(item, np.ndarray))
        raise ShapeError(f"the indices of {shorten(show(call))} have the shapes {shapes}, which do not fit.") from None


def _range_or_eye(name: str, terms: list[Term]) -> Term:
    *start, end = (integer(term, f"the size of {name}") for term in terms)
    check_size((end, end) if name == "eye" and end > 0 else (end - sum(start),), name)
    return constant_term(np.eye(end) if name == "eye" else np.arange(sum(start), end))


def _combined(call: Call, name: str, operands: Sequence[Term], shape: Shape, static: tuple = ()) -> Term:
    """Return the term of a call.

    Constant arrays are worked out at once. Constant scalars keep their names, as a netlist should.
    """
    if shape:
        check_size(shape, shorten(show(call)))
    expression = Call(name, tuple(operand.expression for operand in operands), call.depth, static)
    varying = ["'t' is the time"] if name in SOURCES else [each.why_not for each in operands if each.constant is None]
    if varying:
        return Term(expression, shape, is_condition=name in CONDITIONS, why_not=varying[0])
    with np.errstate(all="ignore"):
        term = constant_term(numpy_values.apply(expression, [operand.constant for operand in operands]))
    if not shape and not any(operand.shape for operand in operands):
        term = term._replace(expression=expression)
    return term._replace(is_condition=name in CONDITIONS)
