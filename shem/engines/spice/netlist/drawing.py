"""Rewrite a subcircuit's random functions as expressions of numbers that Shem draws.

ngspice treats a .param that calls a random function as a function itself, and so draws it again at each use. To keep
that distribution, such a .param is written out at each use too. A draw is named by the line and the key that use it,
and never by its position, so that it has the same name in the models of every corner, and in every bin of a model.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.hierarchy import Function, Subcircuit, is_parameter, keyed_values, values_begin
from shem.engines.spice.netlist.random_functions import CALL, DISTRIBUTIONS, Distribution, RandomFunctions, value_of
from shem.engines.spice.netlist.syntax import NAME, Span, assignments, call_arguments, cofactors, number, unwrapped

_WORD = re.compile(rf"(?i)(?<![\w.#@])({NAME})(?![\w.])(\s*\(|\s*=(?!=))?")
_KEY = re.compile(r"(\w+)\s*=(?!=)")
_MOST_NESTING, _LONGEST = 30, 1_000_000
_DEVICES = "mqjznx"


class LocalDraw(NamedTuple):
    """A number that each instance of a subcircuit draws, and that its lines know as the .param `variable`.

    `element` is the element to which it belongs, or "" for the instance as a whole. `shared` is the top-level .param
    whose use it is, if any.
    """

    key: str
    variable: str
    distribution: Distribution
    element: str
    shared: str | None


@dataclass
class _Use:
    """A place that may use random numbers. Without `draws` to add them to, it takes their nominal values."""

    scope: Subcircuit
    card: Card
    draws: dict[str, LocalDraw] | None = None
    prefix: str = ""  # of the variables
    key: str = ""
    counts: Counter[str] = field(default_factory=Counter)


class Drawing:
    """Rewrites the cards of a circuit. The .params that are `changing` from chip to chip never count as 0."""

    def __init__(self, top: Subcircuit, randomness: RandomFunctions, changing: Collection[str] = ()) -> None:
        self._top, self._randomness = top, randomness
        self._unsteady = {*changing, *(name for each in top.uses if each is not top for name in each.parameters)}
        self._zeros: dict[str, bool] = {}
        self._random: dict[tuple[int, str, bool], bool] = {}

    def rewritten(self, scope: Subcircuit, card: Card, draws: dict[str, LocalDraw], prefix: str) -> str:
        """Return a card's text without random functions, and add the numbers that it draws to `draws`."""
        text, start = card.text, values_begin(card)
        is_definition = is_parameter(card) or card is scope.header
        if not self.is_random(scope, text if is_definition else text[start:]):
            return text
        use = _Use(scope, card, draws, prefix)
        if card.keyword.startswith((".func", ".meas", ".csparam")):
            use.draws = None
        if is_definition:
            for name, span in reversed(list(assignments(text))):
                if self.is_random(scope, value := span.of(text)):
                    # One that calls a random function is written out at each use, and here is nominal.
                    use.draws, use.key = None if "(" in name or self._randomness.is_called_in(value) else draws, name
                    text = span.replaced(text, f"{{{self._expanded(_bare(value), use)}}}")
            return text
        if card.keyword[0] not in ".beg":  # a value without braces must get them as a whole
            for span in reversed(keyed_values(card).values()):
                if self.is_random(scope, value := span.of(text)) and value[0] not in "{'":
                    text = span.replaced(text, f"{{{_bare(value)}}}")
        return text[:start] + self._expanded(text, use, start=start)

    def nominal(self, scope: Subcircuit, card: Card, expression: str) -> str:
        """Return an expression with nothing random in it, even by way of the .params that it uses."""
        return self._expanded(_bare(expression), _Use(scope, card), thorough=True)

    def is_random(self, scope: Subcircuit, text: str, thorough: bool = False) -> bool:
        """Return whether a text draws anew. If `thorough`, a .param that is computed from a draw counts too."""
        if CALL.search(text) and self._randomness.is_called_in(text):
            return True
        return any(self._is_macro(scope, name, thorough) for name in set(re.findall(NAME, text.lower())))

    def definition(self, scope: Subcircuit, name: str) -> tuple[Subcircuit, Function] | None:
        """Return what a name stands for and where it is defined. A .param is a function without arguments."""
        for each in scope.scopes():
            if name in each.functions:
                return each, each.functions[name]
            if name in each.parameters:
                return each, Function([], each.parameters[name][-1].text)
        return None

    def _is_macro(self, scope: Subcircuit, name: str, thorough: bool) -> bool:
        if (key := (id(scope), name, thorough)) not in self._random:
            self._random[key] = False  # in a circle
            if found := self.definition(scope, name):
                owner, (_, body) = found
                if thorough or name in owner.functions:
                    self._random[key] = self.is_random(owner, body, thorough)
                else:
                    self._random[key] = self._randomness.is_called_in(body)
        return self._random[key]

    def _expanded(
        self,
        text: str,
        use: _Use,
        via: tuple[str, ...] = (),
        muted: bool = False,
        thorough: bool = False,
        start: int | None = None,
    ) -> str:
        """Return an expression, or a card's text from `start`, written out. `via` are the .params that led here."""
        if len(via) > _MOST_NESTING or len(text) > _LONGEST:
            raise use.card.error("its random .params use each other in a circle, or too deeply.")
        parts, done = [], start or 0
        for span, name, arguments in self._random_parts(text, done, use.scope, thorough):
            if start is not None:
                keys = _KEY.findall(text, max(start - 20, span.start - 400, 0), span.start)
                use.key = keys[-1].lower() if keys else ""
            silent = muted or any(map(self._is_zero, cofactors(text, span)))
            if self._randomness.is_random(name, arguments):
                silent |= any(map(self._is_zero, arguments[len(arguments) > 1 :]))
                inner = [self._expanded(_bare(each), use, via, muted, thorough) for each in arguments]
                new = value_of(name, inner, self._draw(use, via, DISTRIBUTIONS[name, len(arguments)], silent))
            else:
                owner, function = self.definition(use.scope, name) or (use.scope, Function([], name))
                label = f".{name}" if owner is self._top and name not in owner.functions else name
                new = f"({self._expanded(_applied(function, arguments), use, (*via, label), silent, thorough)})"
            enclosed = start is None or _is_enclosed(text, span.start)
            parts.append(text[done : span.start] + (new if enclosed else f"{{{new}}}"))
            done = span.end
        return "".join(parts) + text[done:]

    def _random_parts(
        self, text: str, position: int, scope: Subcircuit, thorough: bool
    ) -> Iterator[tuple[Span, str, list[str]]]:
        """Yield each outermost call or name that must be written out, with its arguments."""
        while match := _WORD.search(text, position):
            name, follows, position = match[1].lower(), (match[2] or "").strip(), match.end()
            if follows == "(":
                arguments, end = call_arguments(text, position)
                own = any(name in each.functions for each in scope.scopes())
                if name in ("v", "i") and not own:  # of a node
                    position = end
                elif self._randomness.is_random(name, arguments) or (
                    own and self.is_random(scope, text[match.start() : end], thorough)
                ):
                    yield Span(match.start(), position := end), name, arguments
            elif not follows and self._is_macro(scope, name, thorough):
                yield Span(*match.span()), name, []

    def _draw(self, use: _Use, via: tuple[str, ...], distribution: Distribution, silent: bool) -> str | None:
        card = use.card
        element = card.keyword if card.keyword[0].isalpha() else ""
        line = re.sub(r"\.\d+$", "", card.text.lower().split()[1]) if card.keyword == ".model" else element
        key = ".".join(part.lstrip(".") for part in (line, use.key, *via) if part) or card.keyword.lstrip(".")
        use.counts[key] += 1
        if silent or use.draws is None:
            return None
        key += f"#{use.counts[key]}" if use.counts[key] > 1 else ""
        if key in use.draws and use.draws[key].distribution != distribution:  # in another branch of an .if
            key += f"#{distribution.value}"
        shared = next((part[1:] for part in via if part[0] == "."), None)
        owner = element or line or use.key if use.scope is self._top else element * self._stands_out(use, via)
        new = LocalDraw(key, f"{use.prefix}{len(use.draws)}", distribution, owner, shared)
        return use.draws.setdefault(key, new).variable

    def _stands_out(self, use: _Use, via: tuple[str, ...]) -> bool:
        """Return whether an element is a device of its own, and its subcircuit not merely a model of one device."""
        elements = use.scope.elements
        return sum(name[0] in _DEVICES for name in elements) > 1 or (len(elements) > 1 and not via)

    def _is_zero(self, factor: str) -> bool:
        """Return whether a factor is 0 on every chip, as a switch that turns mismatch off is."""
        factor = _bare(factor).lower().strip()
        if factor not in self._zeros:
            self._zeros[factor] = False
            if re.fullmatch(NAME, factor):
                sites = [] if factor in self._unsteady else self._top.parameters.get(factor, [])
                counted = sites if any(site.conditional for site in sites) else sites[-1:]
                self._zeros[factor] = bool(sites) and all(self._is_zero(site.text) for site in counted)
            elif re.fullmatch(r"\([^()]*\)", factor):
                self._zeros[factor] = self._is_zero(factor[1:-1])
            elif re.fullmatch(r"[\w.]+(\s*\*\s*[\w.]+)+", factor):
                self._zeros[factor] = any(map(self._is_zero, factor.split("*")))
            else:
                self._zeros[factor] = number(factor) == 0
        return self._zeros[factor]


def _bare(expression: str) -> str:
    """Return an expression in a form that can stand within another."""
    return re.sub(r"'([^']*)'", r"(\1)", unwrapped(expression.strip())).replace("{", "(").replace("}", ")")


def _applied(function: Function, arguments: list[str]) -> str:
    given = dict(zip(function.arguments, arguments, strict=False))

    def argument(match: re.Match[str]) -> str:
        return f"({_bare(given[name])})" if (name := match[0].lower()) in given else match[0]

    return re.sub(rf"(?i)(?<![\w.]){NAME}", argument, _bare(function.body))


def _is_enclosed(text: str, position: int) -> bool:
    return text.count("{", 0, position) > text.count("}", 0, position) or text.count("'", 0, position) % 2 == 1
