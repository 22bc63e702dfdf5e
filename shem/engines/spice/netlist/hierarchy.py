"""A circuit's subcircuits, what each defines, and the instances of each."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.syntax import NAME, Span, assignments, masked, unwrapped, words

MAX_DEPTH = 64
_TERMINALS = dict.fromkeys("egmost", 4) | dict.fromkeys("fhjqwz", 3)  # words after the name; the rest have 2
_FUNCTION = re.compile(rf"(?is)({NAME})\s*\(([^()]*)\)\s*=?\s*(.*)")

InstancePath = tuple[str, ...]  # the instances that lead into a subcircuit, in lower case


@dataclass(frozen=True)
class Site:
    """Where a value stands, and what goes `before` and `after` a new one there.

    An empty `span` is where a value is put in. One that is `inside` an expression needs no braces. Unless its `path`
    is None, a value within a subcircuit is that of one instance alone.
    """

    card: Card
    span: Span
    conditional: bool = False
    path: InstancePath | None = None
    before: str = ""
    after: str = ""
    inside: bool = False

    @property
    def text(self) -> str:
        return self.span.of(self.card.text) or "0"

    def filled(self, value: float | str) -> str:
        """Return the text that puts a number, or the name of a .param, at this site."""
        if isinstance(value, str):
            return f"{self.before}{value if self.inside else f'{{{value}}}'}{self.after}"
        whole = float(value).is_integer() and 0 < value < 1000 and self.card.keyword[0] not in ".rclvi"
        return f"{self.before}{int(value) if whole else float(value)!r}{self.after}"


def edited(card: Card, edits: Iterable[tuple[Site, float | str]]) -> str:
    """Return the card's text with a new value at each site."""
    text = card.text
    for site, value in sorted(edits, key=lambda edit: edit[0].span, reverse=True):
        text = site.span.replaced(text, site.filled(value))
    return text


class Function(NamedTuple):
    """What a .func line defines."""

    arguments: list[str]
    body: str


@dataclass(eq=False)
class Subcircuit:
    """The definition of a subcircuit, or with no `header` the whole circuit. Names are in lower case."""

    header: Card | None = None
    parent: "Subcircuit | None" = None
    body: list["Card | Subcircuit"] = field(default_factory=list)
    end: Card | None = None
    definitions: dict[str, "Subcircuit"] = field(default_factory=dict)
    conditional: set[int] = field(default_factory=set)  # the ids of its cards within an .if

    @property
    def name(self) -> str:
        return "" if self.header is None else re.split(r"[\s(]+", f"{self.header.text.lower()} ?")[1]

    @cached_property
    def cards(self) -> list[Card]:
        return [each for each in self.body if isinstance(each, Card)]

    @cached_property
    def parameters(self) -> dict[str, list[Site]]:
        """The values that its header and its .param lines give to each name."""
        found: dict[str, list[Site]] = {}
        for card in filter(None, (self.header, *filter(is_parameter, self.cards))):
            for name, span in assignments(card.text):
                if "(" not in name and span.start < span.end:
                    found.setdefault(name, []).append(Site(card, span, id(card) in self.conditional))
        return found

    @cached_property
    def functions(self) -> dict[str, Function]:
        texts = [card.text[len(card.keyword) :].strip() for card in self.cards if card.keyword.startswith(".func")]
        for card in (card for card in self.cards if is_parameter(card) and re.search(r"\)\s*=", card.text)):
            for name, span in assignments(card.text):
                start = masked(card.text).rfind(name, 0, span.start)
                texts += [card.text[start : span.end]] if "(" in name else []
        matches = filter(None, map(_FUNCTION.fullmatch, texts))
        return {each[1].lower(): Function(re.findall(NAME, each[2].lower()), unwrapped(each[3])) for each in matches}

    @cached_property
    def elements(self) -> dict[str, list[Card]]:
        """Its elements by name. The branches of an .if may each have one of the same name."""
        found: dict[str, list[Card]] = {}
        for card in self.cards:
            if card.keyword[:1].isalpha():
                found.setdefault(card.keyword, []).append(card)
        return found

    @cached_property
    def instances(self) -> list[tuple[Card, "Subcircuit"]]:
        """The lines that make an instance of a known subcircuit, each with that subcircuit."""
        pairs = ((card, self.called_by(card)) for card in self.cards if card.keyword[:1] == "x")
        return [(card, callee) for card, callee in pairs if callee is not None]

    def scopes(self) -> Iterator["Subcircuit"]:
        """Yield it, and then the definitions that surround it."""
        scope: Subcircuit | None = self
        while scope is not None:
            yield scope
            scope = scope.parent

    def called_by(self, card: Card) -> "Subcircuit | None":
        name = called_name(card).of(card.text).lower() if card.keyword[:1] == "x" else None
        return next((scope.definitions[name] for scope in self.scopes() if name in scope.definitions), None)

    @cached_property
    def uses(self) -> dict["Subcircuit", int]:
        """How many instances it holds of each subcircuit, at any depth. It counts as one of itself, and comes last."""
        order: dict[Subcircuit, None] = {}

        def visit(each: Subcircuit, within: tuple[Subcircuit, ...]) -> None:
            for card, callee in each.instances:
                if callee in within or len(within) > MAX_DEPTH:
                    raise card.error(f"the subcircuit {callee.name} holds itself, or lies over {MAX_DEPTH} deep.")
                if callee not in order:
                    visit(callee, (*within, callee))
            order[each] = None

        visit(self, ())
        counts = dict.fromkeys(order, 0) | {self: 1}
        for each in reversed(order):
            for _, callee in {(card.keyword, callee) for card, callee in each.instances}:
                counts[callee] += counts[each]
        return counts


def hierarchy_of(cards: Iterable[Card]) -> Subcircuit:
    """Return the whole circuit. Of two definitions of a name, the first counts, as in ngspice."""
    top = current = Subcircuit()
    conditions = 0
    for card in cards:
        conditions += (card.keyword == ".if") - (card.keyword == ".endif")
        if card.keyword in (".subckt", ".macro"):
            inner = Subcircuit(card, current)
            current.body.append(inner)
            current.definitions.setdefault(inner.name, inner)
            current = inner
        elif card.keyword in (".ends", ".eom") and current.parent is not None:
            current.end, current = card, current.parent
        else:
            current.body.append(card)
            if conditions > 0:
                current.conditional.add(id(card))
    if current.header is not None:
        raise current.header.error(f"the subcircuit {current.name} has no .ends line. Add one.")
    return top


def is_parameter(card: Card) -> bool:
    return card.keyword.startswith(".para")


def called_name(card: Card) -> Span:
    """Return where an instance's line names its subcircuit."""
    mask = masked(card.text)
    keys = re.search(r"\s(params:|[^\s=]+\s*=)", mask)
    return (words(card.text[: keys.start() if keys else None]) or [Span(0, 0)])[-1]


def keyed_values(card: Card) -> dict[str, Span]:
    """Return the values that an element's line gives as key=value, without the flags that may follow one."""
    found, mask = {}, masked(card.text)
    for key, span in assignments(card.text):
        flags = re.search(r"(?<=[\w})'])(\s+[a-z]\w*)+$", span.of(mask))
        found[key] = Span(span.start, span.start + flags.start()) if flags else span
    return found


def values_begin(card: Card) -> int:
    """Return where a card's nodes and other names end, and its values begin."""
    letter = card.keyword[:1]
    if letter == "x":
        return called_name(card).end
    if card.keyword.startswith(".func"):
        return card.text.find(")") + 1
    if card.keyword in (".subckt", ".macro"):
        return card.text.find("=") % (len(card.text) + 1)
    count = 3 if card.keyword == ".model" else 1 if letter == "." else 1 + _TERMINALS.get(letter, 2)
    names = re.match(rf"(?:[^\s{{'=]+\s*){{0,{count}}}", card.text)
    return names.end() if names else 0
