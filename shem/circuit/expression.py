"""The circuit file's expressions, parsed to trees. They are never passed to `eval`. Does not load JAX."""

import math
import operator
import re
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass

from shem.errors import ShemError, suggest
from shem.files.numbers import NUMBER, parse_number
from shem.files.text import shorten

MAX_LENGTH = 100_000
MAX_DEPTH = 64

_MANY = MAX_LENGTH
# The fewest and the most arguments.
FUNCTIONS = (
    dict.fromkeys(
        ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt", "abs", "sigmoid"), (1, 1)
    )
    | dict.fromkeys(("sign", "floor", "round", "not"), (1, 1))
    | {"where": (3, 3), "min": (2, _MANY), "max": (2, _MANY), "clip": (3, 3), "pulse": (6, 7), "pwl": (2, _MANY)}
)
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

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{NUMBER})(?![\w.])|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<bad>[\w.]+|\S))"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="})
_HINTS = {
    "','": "Write decimals with a point.",
    "'='": "Compare with ==.",
    "'&'": "Write and.",
    "'|'": "Write or.",
    "'!'": "Write not.",
    "'?'": "Write where(condition, a, b).",
}


@dataclass(frozen=True)
class Call:
    """One of the OPERATORS, COMPARISONS or FUNCTIONS, or "and" or "or"."""

    function: str
    arguments: tuple["Expression", ...]
    depth: int = 1


Expression = float | str | Call  # a number, a name, or a call; `pi` is a number, and `t` a name


def nodes(expression: Expression) -> Iterator[Expression]:
    yield expression
    for argument in expression.arguments if isinstance(expression, Call) else ():
        yield from nodes(argument)


def names(expression: Expression) -> set[str]:
    """What it depends on, with `t` for a source."""
    found = {node for node in nodes(expression) if isinstance(node, str)}
    return found | {"t"} if any(sources(expression)) else found


def sources(expression: Expression) -> Iterator[Call]:
    return (node for node in nodes(expression) if isinstance(node, Call) and node.function in ("pulse", "pwl"))


def parse(text: object, where: str, defined: Container[str] = ()) -> Expression:
    """A name that the file has `defined` is never a keyword."""
    if not isinstance(text, str):
        return parse_number(text, where)
    if len(text) > MAX_LENGTH:
        raise ShemError(
            f"{where} has {len(text):,} characters, past the limit of {MAX_LENGTH:,}. Split it into signals."
        )
    if re.fullmatch(r"\s*[-+−]?[\d.,]+(?:[eE][-+]?\d+)? ?[^\W\d]*\s*", text):
        return parse_number(text, where)  # alone, a number may have a decimal comma or a unit
    return _Parser(text, where, defined).whole()


class _Parser:
    def __init__(self, text: str, where: str, defined: Container[str]) -> None:
        self._text, self._where, self._defined = text, where, defined
        matches = _TOKEN.finditer(text.translate(_TYPOGRAPHY).rstrip())
        self._tokens = [(str(match.lastgroup), match[0].strip()) for match in matches][::-1]
        self._nesting = 0

    def whole(self) -> Expression:
        expression = self._either()
        if self._tokens:
            raise self._unexpected("an operator")
        return expression

    def _error(self, problem: str) -> ShemError:
        return ShemError(f"{self._where}: in {shorten(self._text)}, {problem}")

    def _unexpected(self, wanted: str) -> ShemError:
        found = shorten(self._tokens[-1][1]) if self._tokens else "the end"
        return self._error(f"{wanted} should stand where {found} is. {_HINTS.get(found, '')}".strip())

    def _take(self, *signs: str) -> str | None:
        return self._tokens.pop()[1] if self._tokens and self._tokens[-1] in [("sign", s) for s in signs] else None

    def _take_word(self, word: str) -> bool:
        return bool(self._tokens and self._tokens[-1] == ("name", word) and self._tokens.pop())

    def _either(self) -> Expression:
        either = self._both()
        while self._take_word("or"):
            either = self._call("or", either, self._both())
        return either

    def _both(self) -> Expression:
        both = self._negation()
        while self._take_word("and"):
            both = self._call("and", both, self._negation())
        return both

    def _negation(self) -> Expression:
        negations = 0
        while "not" not in self._defined and self._take_word("not"):
            negations += 1
        negated = self._comparison()
        for _ in range(negations):
            negated = self._call("not", negated)
        return negated

    def _comparison(self) -> Expression:
        """As in mathematics, a < b < c is a < b and b < c."""
        left, chain = self._sum(), None
        while sign := self._take(*COMPARISONS):
            link = self._call(sign, left, left := self._sum())
            chain = link if chain is None else self._call("and", chain, link)
        return left if chain is None else chain

    def _sum(self) -> Expression:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else self._call("neg", self._product()))
        while len(terms) > 1:  # in pairs, so that a long sum is not a deep tree
            pairs = [terms[first : first + 2] for first in range(0, len(terms), 2)]
            terms = [self._call("+", *pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return terms[0]

    def _product(self) -> Expression:
        product = self._factor()
        while sign := self._take("*", "/"):
            product = self._call(sign, product, self._factor())
        return product

    def _factor(self) -> Expression:
        self._nesting += 1
        self._check_depth(self._nesting)
        if sign := self._take("+", "-"):
            factor = self._factor() if sign == "+" else self._call("neg", self._factor())
        else:
            factor = self._atom()
            if self._take("**", "^"):
                factor = self._call("**", factor, self._factor())
        self._nesting -= 1
        return factor

    def _atom(self) -> Expression:
        if self._take("("):
            return self._closed(self._either())
        if not self._tokens or self._tokens[-1][0] not in ("number", "name"):
            raise self._unexpected("a number or a name")
        kind, word = self._tokens.pop()
        if kind == "number":
            return parse_number(word, self._where)
        if not self._take("("):
            return math.pi if word == "pi" else word
        if word not in FUNCTIONS:
            raise self._error(f"'{word}' is no function. {suggest(word, FUNCTIONS)}")
        arguments = [self._either()]
        while self._take(","):
            arguments.append(self._either())
        fewest, most = FUNCTIONS[word]
        if not fewest <= len(arguments) <= most or (word == "pwl" and len(arguments) % 2):
            wanted = {fewest: f"{fewest}", _MANY: f"{fewest} or more"}.get(most, f"{fewest} or {most}")
            raise self._error(
                f"{word} takes {'pairs of' if word == 'pwl' else wanted} arguments, not {len(arguments)}."
            )
        return self._closed(self._call(word, *arguments))

    def _closed(self, inside: Expression) -> Expression:
        if not self._take(")"):
            raise self._unexpected("')'")
        return inside

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(f"operations nest more than {MAX_DEPTH} deep. Split it into signals.")

    def _call(self, function: str, *arguments: Expression) -> Expression:
        if function in OPERATORS and all(isinstance(argument, float) for argument in arguments):
            try:
                value = OPERATORS[function](*arguments)
            except (OverflowError, ZeroDivisionError):
                value = math.inf
            if not isinstance(value, float) or not math.isfinite(value):
                raise self._error(
                    f"{f' {function} '.join(f'{each:g}' for each in arguments)} is no finite real number."
                )
            return value
        depth = 1 + max(argument.depth if isinstance(argument, Call) else 0 for argument in arguments)
        self._check_depth(depth)
        return Call(function, arguments, depth)
