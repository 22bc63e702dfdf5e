"""The values that Shem can set: top-level .params, resistors, capacitors, inductors and DC sources."""

import re
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.syntax import (
    NAME,
    Span,
    arithmetic,
    assignments,
    masked,
    names_in,
    number,
    unwrapped,
    words,
)

_KEYS = {
    "r": ("r", "resistance", "value"),
    "c": ("c", "cap", "capacitance", "value"),
    "l": ("l", "inductance", "value"),
}
_WAVEFORM = re.compile(r"(?i)\s(pulse|sine?|exp|pwl|sffm|am|trnoise|trrandom)\b")
_MOST_NESTING, _LONGEST = 30, 10_000


@dataclass(frozen=True)
class Site:
    """Where a value stands. A source without a DC value has an empty `span`, at which one is put in."""

    card: Card
    span: Span
    conditional: bool = False

    @property
    def text(self) -> str:
        return self.span.of(self.card.text) or "0"

    def filled(self, value: str) -> str:
        """Return the text that puts `value` at this site."""
        return value if self.span.start < self.span.end else f" dc {value}"


class Values:
    """A netlist's settable values by their lower-case names. A .param goes before an element of the same name."""

    def __init__(self, cards: list[Card], printed: bool = False) -> None:
        self._cards, self._printed = cards, printed
        self.parameters: dict[str, list[Site]] = {}
        self.elements: dict[str, list[tuple[Card, bool]]] = {}  # all that stand at the top level
        for card, conditional in _top_level(cards):
            if card.keyword.startswith(".para"):
                for name, span in assignments(card.text):
                    if "(" not in name and span.start < span.end:
                        self.parameters.setdefault(name, []).append(Site(card, span, conditional))
            elif card.keyword[:1].isalpha():
                self.elements.setdefault(card.keyword, []).append((card, conditional))

    def __contains__(self, name: str) -> bool:
        return name in self.parameters or (name in self.elements and name[0] in "rclvi")

    def names(self) -> list[str]:
        """Return all names, with the netlist's own first, for suggestions."""
        own = [name for name, sites in self.parameters.items() if not sites[-1].card.via]
        return list(dict.fromkeys([*own, *(name for name in self.elements if name in self), *self.parameters]))

    def sites(self, name: str) -> list[Site]:
        return self.parameters.get(name) or self.element_sites(name)

    def element_sites(self, name: str) -> list[Site]:
        sites = []
        for card, conditional in self.elements[name]:
            span = self._source_value(card) if name[0] in "vi" else self._passive_value(card)
            if span is None:
                raise card.error(
                    f"{card.text.split()[0]} has no {'DC ' if name[0] in 'vi' else ''}value that Shem could set. "
                    "Write what is to change as {NAME}, add .param NAME=VALUE, and name that in the circuit file."
                )
            sites.append(Site(card, span, conditional))
        return sites

    def says(self, name: str, value: float) -> bool:
        """Return whether the netlist already has this very number there."""
        return all(number(unwrapped(site.text)) == value for site in self.sites(name))

    def has_waveform(self, name: str) -> bool:
        """Return whether it is a source whose DC value a transient ignores."""
        if name in self.parameters or name[0] not in "vi":
            return False
        return any(_has_waveform(card) for card, _ in self.elements[name])

    def _is_value(self, word: str) -> bool:
        return bool(re.match(r"[-+]?\.?\d|[{']", word)) or word.lower() in self.parameters

    def _passive_value(self, card: Card) -> Span | None:
        spans, mask = words(card.text), masked(card.text)
        keyed = [mask[: span.start].rstrip().endswith("=") for span in spans] + [False]
        for position in range(4, len(spans)):
            if keyed[position] and spans[position - 1].of(mask) in _KEYS[card.keyword[0]]:
                return spans[position]
        for position in range(3, min(5, len(spans))):  # a model's name may stand before it
            if not keyed[position] and not keyed[position + 1] and self._is_value(spans[position].of(card.text)):
                return spans[position]
        return None

    def _source_value(self, card: Card) -> Span | None:
        spans = words(card.text)
        texts = [span.of(card.text).lower() for span in spans]
        for position in range(3, len(spans)):
            if (position == 3 or texts[position - 1] == "dc") and self._is_value(texts[position]):
                return spans[position]
        unusual = len(spans) < 3 or _has_waveform(card) or any(re.match(r"dc\b", text) for text in texts[3:])
        return None if unusual else Span(spans[2].end, spans[2].end)

    def formula(self, name: str, renamed: Mapping[str, str] | None = None) -> str | None:
        """Return the netlist's value as a circuit file's expression, if it is plain arithmetic.

        Of the .params that it uses, those in `renamed` stay names, and the others are replaced by their own values.
        """
        renamed, known = renamed or {}, dict[str, str | None]()

        def meaning(depth: int) -> Callable[[str], str | None]:
            def of(used: str) -> str | None:
                if used not in self.parameters or depth > _MOST_NESTING:
                    return None
                if used not in known:
                    known[used] = renamed.get(used) or translated(used, depth)
                return known[used]

            return of

        def translated(name: str, depth: int) -> str | None:
            sites = self.sites(name)
            if any(site.conditional for site in sites) and len({site.text for site in sites}) > 1:
                return None
            printed = self._printed and name not in self.parameters and name[0] in "rcl"
            if (value := number(sites[-1].text, printed=printed)) is not None:
                return repr(value)
            text = arithmetic(sites[-1].text, meaning(depth + 1))
            return text if text and len(text) < _LONGEST else None

        return translated(name, 0)

    @cached_property
    def _users(self) -> tuple[set[str], dict[str, set[str]]]:
        """The names that the circuit's lines use, and those that each top-level .param does."""
        by_parameter = {
            name: {used for site in sites for used in names_in(site.text)} for name, sites in self.parameters.items()
        }
        defining = {id(site.card) for sites in self.parameters.values() for site in sites if "(" not in site.card.text}
        others = (card.text[len(card.keyword) :] for card in self._cards if id(card) not in defining)
        return names_in(re.sub(rf"(?i)\b{NAME}\s*=(?!=)", " ", " ".join(others))), by_parameter

    def used(self, also: set[str], replaced: Container[str] = ()) -> set[str]:
        """Return the names that reach the circuit or are `also` used, even through .params that are not `replaced`."""
        direct, by_parameter = self._users
        found, waiting = set(), list((direct | also) & by_parameter.keys())
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += [] if name in replaced else by_parameter[name] & by_parameter.keys()
        return found | (self.elements.keys() - self.parameters.keys())

    def sources_with_ac(self) -> list[Card]:
        """Return the sources that have an AC value, also within subcircuits."""
        sources = (card for card in self._cards if card.keyword[0] in "vi")
        return [card for card in sources if re.search(r"\bac(mag)?\b", "".join(masked(card.text).split(None, 3)[3:]))]

    def sources_driven_by(self, name: str) -> list[str]:
        """Return the sources whose DC value this name is, if it is nothing else."""
        if name not in self.parameters:
            return [name] if name[0] in "vi" and name in self.elements else []
        driven, mention = [], re.compile(rf"(?i)[{{'][^{{}}']*(?<![\w.]){name}\b|=\s*{name}\b")
        for card in self._cards:
            after_nodes = card.text.split(maxsplit=3)[3:] if card.keyword[0] in "rclvi" else []
            if mention.search(card.text) or name in names_in("".join(after_nodes)):
                span = self._source_value(card) if card.keyword[0] in "vi" and card.keyword in self.elements else None
                if span is None or unwrapped(span.of(card.text)).lower() != name:
                    return []
                driven.append(card.keyword)
        return driven


def _has_waveform(card: Card) -> bool:
    spans = words(card.text)
    return len(spans) > 3 and bool(_WAVEFORM.search(masked(card.text), spans[2].end))


def _top_level(cards: list[Card]) -> Iterator[tuple[Card, bool]]:
    """Yield the cards outside subcircuits, each with whether it stands within an .if."""
    subcircuits = conditions = 0
    for card in cards:
        subcircuits += (card.keyword in (".subckt", ".macro")) - (card.keyword in (".ends", ".eom"))
        conditions += (card.keyword == ".if") - (card.keyword == ".endif")
        if subcircuits <= 0:
            yield card, conditions > 0
