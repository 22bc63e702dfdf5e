"""Parse an expression's text into its tree. Does not load JAX."""

import math
import re
from collections.abc import Callable, Container, Sequence

from shem.circuit.expressions.tree import COMPARISONS, FUNCTIONS, MANY, OPERATORS, Call, Expression
from shem.errors import ShemError, suggest
from shem.files.numbers import NUMBER, parse_number
from shem.files.text import shorten

MAX_LENGTH = 100_000
MAX_DEPTH = 64

_SIGNS = r"\*\*|[<>=!]=|\.\.\.|\.T\b|[-+*/^(),<>@:\[\]]"
_TOKENS = rf"(?P<number>{NUMBER})(?![\w.])|(?P<name>[^\W\d]\w*)|(?P<sign>{_SIGNS})|(?P<bad>[\w.]+|\S)"
# A netlist has names with dots, and quantities such as @m1[gm], whose @ follows no operand.
_PATH = r"[^\W\d]\w*(?:\.(?!T\b)\w+)+"
_QUANTITY = r"(?:(?<![\w)\]\s])|(?<=\band)|(?<=\bor)|(?<=\bnot))\s*(?P<quantity>@[\w.]+\[\w+\])"
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="})
_HINTS = {
    "','": "Write decimals with a point.",
    "'='": "Compare with ==.",
    "'&'": "Write and.",
    "'|'": "Write or.",
    "'!'": "Write not.",
    "'?'": "Write where(condition, a, b).",
    "'%'": "Write mod(a, b).",
}
_NONE = Call("None", ())


def parse(text: object, where: str, defined: Container[str] = (), probes: Sequence[str] = ()) -> Expression:
    """Return the tree of an expression, or of a number. `where` is its place in the file, for messages.

    A name that the file has `defined` is never a keyword. A call of one of the `probes` is not parsed: it becomes a
    name, such as "v(x1.out,0)". With probes, "x1.m2.l" and "@m1[gm]" are names too.
    """
    if not isinstance(text, str):
        return parse_number(text, where)
    if len(text) > MAX_LENGTH:
        raise ShemError(
            f"{where} has {len(text):,} characters, past the limit of {MAX_LENGTH:,}. Split it into signals."
        )
    if re.fullmatch(r"\s*[-+−]?[\d.,]+(?:[eE][-+]?\d+)? ?[^\W\d]*\s*", text):
        return parse_number(text, where)  # alone, a number may have a decimal comma or a unit
    return _Parser(text, where, defined, probes).whole()


class _Parser:
    """A recursive descent, with a method for each level of precedence. The next token is the last in the list."""

    def __init__(self, text: str, where: str, defined: Container[str], probes: Sequence[str]) -> None:
        self._text, self._where, self._defined = text, where, defined
        probe = rf"(?P<probe>(?i:{'|'.join(probes)})\s*\([^()]*\))|" if probes else ""
        tokens = rf"\s*(?:{probe}{_TOKENS})"
        if probes:
            tokens = f"{_QUANTITY}|{tokens}".replace("(?P<name>", f"(?P<name>{_PATH}|")
        matches = re.finditer(tokens, text.translate(_TYPOGRAPHY).rstrip())
        self._tokens = [(str(match.lastgroup), match[0].strip()) for match in matches][::-1]
        self._nesting = 0

    def whole(self) -> Expression:
        expression = self._expression()
        if self._tokens:
            raise self._unexpected("an operator")
        return expression

    def _error(self, problem: str) -> ShemError:
        return ShemError(f"{self._where}: in {shorten(self._text)}, {problem}")

    def _unexpected(self, wanted: str) -> ShemError:
        found = shorten(self._tokens[-1][1]) if self._tokens else "the end"
        return self._error(f"{wanted} should stand where {found} is. {_HINTS.get(found, '')}".strip())

    def _at(self, *signs: str) -> bool:
        return bool(self._tokens) and self._tokens[-1][0] == "sign" and self._tokens[-1][1] in signs

    def _take(self, *signs: str) -> str | None:
        return self._tokens.pop()[1] if self._at(*signs) else None

    def _take_word(self, word: str) -> bool:
        return bool(self._tokens and self._tokens[-1] == ("name", word) and self._tokens.pop())

    def _expression(self) -> Expression:
        return self._joined("or", lambda: self._joined("and", self._negation))

    def _joined(self, word: str, operand: Callable[[], Expression]) -> Expression:
        joined = operand()
        while self._take_word(word):
            joined = self._call(word, joined, operand())
        return joined

    def _negation(self) -> Expression:
        negations = 0
        while "not" not in self._defined and self._take_word("not"):
            negations += 1
        negated = self._comparison()
        for _ in range(negations):
            negated = self._call("not", negated)
        return negated

    def _comparison(self) -> Expression:
        """Parse a chain of comparisons. As in mathematics, a < b < c is a < b and b < c."""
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
        while sign := self._take("*", "/", "@"):
            product = self._call(sign, product, self._factor())
        return product

    def _factor(self) -> Expression:
        self._nesting += 1
        self._check_depth(self._nesting)
        if sign := self._take("+", "-"):
            factor = self._factor() if sign == "+" else self._call("neg", self._factor())
        else:
            factor = self._atom()
            while sign := self._take("[", ".T"):
                items = self._listed(self._index, "]") if sign == "[" else []
                factor = self._call("index" if sign == "[" else "transpose", factor, *items)
            if self._take("**", "^"):
                factor = self._call("**", factor, self._factor())
        self._nesting -= 1
        return factor

    def _index(self) -> Expression:
        if self._take("..."):
            return Call("...", ())
        if "None" not in self._defined and self._take_word("None"):
            return _NONE
        parts = [_NONE if self._at(":") else self._expression()]
        while len(parts) < 3 and self._take(":"):
            parts.append(_NONE if self._at(":", ",", "]") else self._expression())
        return parts[0] if len(parts) == 1 else self._call("slice", *parts, *[_NONE] * (3 - len(parts)))

    def _atom(self) -> Expression:
        if self._take("("):
            inside = self._expression()
            self._close(")")
            return inside
        if self._take("["):
            return self._call("list", *self._listed(self._expression, "]"))
        if not self._tokens or self._tokens[-1][0] not in ("number", "name", "probe", "quantity"):
            raise self._unexpected("a number or a name")
        kind, word = self._tokens.pop()
        if kind == "number":
            return parse_number(word, self._where)
        if kind == "probe":
            function, _, rest = "".join(word.split()).partition("(")
            return f"{function.lower()}({rest}"
        if self._take("("):
            return self._function(word)
        return math.pi if word == "pi" else word

    def _function(self, word: str) -> Expression:
        if word not in FUNCTIONS:
            raise self._error(f"'{word}' is no function. {suggest(word, FUNCTIONS)}")
        arguments = self._listed(self._argument, ")")
        count = sum(not (isinstance(each, Call) and each.function == "axis=") for each in arguments)
        fewest, most = FUNCTIONS[word]
        if not fewest <= count <= most or (word == "pwl" and count % 2):
            wanted = {fewest: f"{fewest}", MANY: f"{fewest} or more"}.get(most, f"{fewest} to {most}")
            raise self._error(f"{word} takes {'pairs of' if word == 'pwl' else wanted} arguments, not {count}.")
        return self._call(word, *arguments)

    def _argument(self) -> Expression:
        if self._tokens[-2:] != [("bad", "="), ("name", "axis")]:
            return self._expression()
        del self._tokens[-2:]
        axis = self._call("axis=", self._expression())
        if not self._at(")"):
            raise self._unexpected("')'")
        return axis

    def _listed(self, item: Callable[[], Expression], closing: str) -> list[Expression]:
        items = [item()]
        while self._take(","):
            items.append(item())
        self._close(closing)
        return items

    def _close(self, closing: str) -> None:
        if not self._take(closing):
            raise self._unexpected(f"'{closing}'")

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(f"operations nest more than {MAX_DEPTH} deep. Split it into signals.")

    def _call(self, function: str, *arguments: Expression) -> Expression:
        """Return a call, or the number that it comes to if it is arithmetic on numbers."""
        if function in OPERATORS and all(isinstance(argument, float) for argument in arguments):
            try:
                value = OPERATORS[function](*arguments)
            except (OverflowError, ZeroDivisionError):
                value = math.inf
            if not isinstance(value, float) or not math.isfinite(value):
                written = f" {function} ".join(f"{each:g}" for each in arguments)
                raise self._error(f"{written} is no finite real number.")
            return value
        depth = 1 + max(argument.depth if isinstance(argument, Call) else 0 for argument in arguments)
        self._check_depth(depth)
        return Call(function, arguments, depth)
