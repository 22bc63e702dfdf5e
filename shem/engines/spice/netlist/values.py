"""The values that Shem can set: .params, resistors, capacitors, inductors, DC sources, and the keys of any element.

A name with dots leads through instances, as x1.m2.l does. One that begins with the name of a subcircuit, as amp.m2.l
does, is that value in all its instances.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.drawing import Drawing
from shem.engines.spice.netlist.hierarchy import InstancePath, Site, Subcircuit, keyed_values
from shem.engines.spice.netlist.random_functions import CALL, RELATIVE, RandomFunctions
from shem.engines.spice.netlist.syntax import (
    NAME,
    Span,
    arithmetic,
    call_arguments,
    masked,
    names_in,
    number,
    unwrapped,
    words,
)
from shem.errors import ShemError

_KEYS = {
    "r": ("r", "resistance", "value"),
    "c": ("c", "cap", "capacitance", "value"),
    "l": ("l", "inductance", "value"),
}
# Keys that an element takes although its line lacks them, with their defaults where those are known.
_OPTIONAL: dict[str, Mapping[str, str | None]] = {
    "m": {"m": "1", "nf": "1"} | dict.fromkeys(("w", "l", "ad", "as", "pd", "ps")),
    **{letter: {"m": "1", "area": "1"} for letter in "dqjz"},
    **{letter: {"m": "1"} for letter in "rclxn"},
}
_WAVEFORM = re.compile(r"(?i)\s(pulse|sine?|exp|pwl|sffm|am|trnoise|trrandom)\b")
_MOST_NESTING, _LONGEST = 30, 10_000


class _Place(NamedTuple):
    """A subcircuit, and the `line` of the instance that leads into it from the `outer` place, if only one does."""

    scope: Subcircuit
    line: Card | None = None
    outer: "_Place | None" = None

    @property
    def path(self) -> InstancePath | None:
        if self.line is None or self.outer is None:
            return () if self.scope.header is None else None
        return None if self.outer.path is None else (*self.outer.path, self.line.keyword)


class _Value(NamedTuple):
    """Where a value stands, and its `text`, if that is known, with the `place` whose names it uses."""

    site: Site
    text: str | None
    place: _Place


class Values:
    """A netlist's settable values by their lower-case names. A .param goes before an element of the same name."""

    def __init__(self, top: Subcircuit, randomness: RandomFunctions, printed: bool = False) -> None:
        self.top, self._randomness, self._printed = top, randomness, printed
        self.parameters, self.elements = top.parameters, top.elements

    @cached_property
    def _drawing(self) -> Drawing:
        return Drawing(self.top, self._randomness)

    def __contains__(self, name: str) -> bool:
        if "." in name and name not in self.elements:
            return bool(self._within(name))
        return name in self.parameters or (name in self.elements and name[0] in "rclvi")

    def names(self, like: str = "") -> list[str]:
        """Return names for suggestions, with the netlist's own first. Those with dots lie on the way to `like`."""
        own = [name for name, sites in self.parameters.items() if not sites[-1].card.via]
        found = [*own, *(name for name in self.elements if name in self), *self.parameters]
        parts = like.lower().split(".")
        for end in range(len(parts) if "." in like else 0):
            for place in self._places(parts[:end]):
                for name, (card, *_) in place.scope.elements.items():
                    keys = ["", *keyed_values(card)] if name[0] in "rclvi" else keyed_values(card)
                    found += [".".join(filter(None, (*parts[:end], name, key))) for key in keys]
        return list(dict.fromkeys(found))

    def sites(self, name: str) -> list[Site]:
        """Return where a new value goes. A tolerance that is written there stays."""
        return [self._keeping_tolerance(value) for value in self._values(name)]

    def altered(self, name: str, is_param: bool = False) -> list[Site]:
        """Return the sites that a script replaces, if any, by the name of a .param or else of an element's value."""
        if is_param and "." not in name:
            return self.parameters.get(name, [])
        with suppress(ShemError):
            if name in self.elements and name[0] in "rclvi":
                return [each.site for each in self._of_element(_Place(self.top), name)]
            return [each.site for each in self._within(name)] if "." in name else []
        return []

    def _values(self, name: str) -> list[_Value]:
        top = _Place(self.top)
        if name in self.parameters:
            return [_Value(site, site.text, top) for site in self.parameters[name]]
        return self._of_element(top, name) if name in self.elements else self._within(name)

    def _places(self, parts: list[str]) -> list[_Place]:
        """Return the subcircuits to which these instances lead. The first may instead name a subcircuit."""
        places = [_Place(self.top)]
        if parts and parts[0] not in self.elements:
            places = [_Place(each) for each in self.top.uses if each.name == parts[0] and len(parts[0]) > 0]
            parts = parts[1:]
        for part in parts:
            lines = ((place, card, callee) for place in places for card, callee in place.scope.instances)
            places = [_Place(callee, card, place) for place, card, callee in lines if card.keyword == part]
        return places

    def _within(self, name: str) -> list[_Value]:
        *path, owner, key = name.split(".")
        keyed = (
            self._of_key(place, card, key)
            for place in self._places(path)
            for card in place.scope.elements.get(owner, ())
        )
        if found := list(filter(None, keyed)):
            return found
        for place in self._places([*path, owner]):
            if key in place.scope.parameters:
                sites = place.scope.parameters[key]
                found += [_Value(replace(site, path=place.path), site.text, place) for site in sites]
            elif key in place.scope.elements and key[0] in "rclvi":
                found += self._of_element(place, key)
        return found

    def _of_key(self, place: _Place, card: Card, key: str) -> _Value | None:
        site = Site(card, Span(len(card.text), len(card.text)), id(card) in place.scope.conditional, place.path)
        if (span := keyed_values(card).get(key)) is not None and span.start < span.end:
            return _Value(replace(site, span=span), span.of(card.text), place)
        site, callee = replace(site, before=f" {key}="), place.scope.called_by(card)
        if callee is not None and key in callee.parameters:
            default = callee.parameters[key][-1].text
            # No instance can replace a random default, so that is changed where it stands.
            return (
                None if self._drawing.is_random(callee, default) else _Value(site, default, _Place(callee, card, place))
            )
        optional = _OPTIONAL.get(card.keyword[0], {})
        return _Value(site, optional[key], place) if key in optional else None

    def _of_element(self, place: _Place, name: str) -> list[_Value]:
        found = []
        for card in place.scope.elements[name]:
            span = self.source_value(card, place.scope) if name[0] in "vi" else self._passive_value(card, place.scope)
            if span is None:
                keys = "".join(f", or name {name}.{key}" for key in list(keyed_values(card))[:1])
                raise card.error(
                    f"{card.text.split()[0]} has no {'DC ' if name[0] in 'vi' else ''}value that Shem could set. "
                    "Write what is to change as {NAME}, add .param NAME=VALUE, and name that in the circuit "
                    f"file{keys}."
                )
            before = " dc " if span.start == span.end else ""
            site = Site(card, span, id(card) in place.scope.conditional, place.path, before)
            found.append(_Value(site, site.text, place))
        return found

    def _keeping_tolerance(self, value: _Value) -> Site:
        """Return the site of the nominal value, where the value as it is written is random."""
        site, scope = value.site, value.place.scope
        if site.span.start == site.span.end or not self._drawing.is_random(scope, site.text, thorough=True):
            return site
        inner = unwrapped(site.text)
        if call := CALL.match(inner):
            arguments, end = call_arguments(inner, call.end())
            plain = len(arguments) > 1 and not self._drawing.is_random(scope, arguments[0], thorough=True)
            if end == len(inner) and plain:
                start = site.card.text.index(arguments[0], site.span.start + site.text.index(call[0]) + len(call[0]))
                return replace(site, span=Span(start, start + len(arguments[0])), inside=True)
        nominal = self._drawing.nominal(scope, site.card, inner)
        change = f"*({inner})/({nominal})" if self._is_relative(scope, inner) else f"+({inner})-({nominal})"
        return replace(site, before="{(", after=f"){change}}}", inside=True)

    def _is_relative(self, scope: Subcircuit, expression: str, depth: int = 0) -> bool:
        """Return whether a random expression is a factor on its nominal value, and not a term that is added to it."""
        text = unwrapped(expression.strip()).lower()
        mask = re.sub(r"(?<=[\d.]e)[-+]", "_", masked(text))
        if depth > _MOST_NESTING or re.search(r"[\w)]\s*[-+]", mask):
            return False
        if re.fullmatch(r"\(_*\)", mask):
            return self._is_relative(scope, text[1:-1], depth + 1)
        if re.search(r"[*/]", mask):  # unless a factor is 0 when nominal
            factors = (text[slice(*each.span())] for each in re.finditer(r"[^*/]+", mask))
            nominal = (self._drawing.nominal(scope, self.top.cards[0], each) for each in factors)
            return all(number(re.sub(r"[\s()]", "", each)) != 0 for each in nominal)
        name = re.split(r"\W", text)[0]
        if found := self._drawing.definition(scope, name):
            return self._is_relative(found[0], found[1].body, depth + 1)
        return name in RELATIVE and "," in text

    def says(self, name: str, value: float) -> bool:
        """Return whether the netlist already has this very number there."""
        texts = (each.text if each.site.before else self._keeping_tolerance(each).text for each in self._values(name))
        return all(text is not None and number(unwrapped(text)) == value for text in texts)

    def has_waveform(self, name: str) -> bool:
        """Return whether it is a source whose DC value a transient ignores."""
        return name not in self.parameters and any(map(has_waveform, self.elements.get(name, ())))

    def _is_value(self, word: str, scope: Subcircuit) -> bool:
        return bool(re.match(r"[-+]?\.?\d|[{']", word)) or any(
            word.lower() in each.parameters for each in scope.scopes()
        )

    def _passive_value(self, card: Card, scope: Subcircuit) -> Span | None:
        spans, mask = words(card.text), masked(card.text)
        keyed = [mask[: span.start].rstrip().endswith("=") for span in spans] + [False]
        for position in range(4, len(spans)):
            if keyed[position] and spans[position - 1].of(mask) in _KEYS[card.keyword[0]]:
                return spans[position]
        for position in range(3, min(5, len(spans))):  # a model's name may stand before it
            if not keyed[position] and not keyed[position + 1] and self._is_value(spans[position].of(card.text), scope):
                return spans[position]
        return None

    def source_value(self, card: Card, scope: Subcircuit | None = None) -> Span | None:
        """Return where a source's DC value stands, or can be put in."""
        spans = words(card.text)
        texts = [span.of(card.text).lower() for span in spans]
        for position in range(3, len(spans)):
            if (position == 3 or texts[position - 1] == "dc") and self._is_value(texts[position], scope or self.top):
                return spans[position]
        unusual = len(spans) < 3 or has_waveform(card) or any(re.match(r"dc\b", text) for text in texts[3:])
        return None if unusual else Span(spans[2].end, spans[2].end)

    def written(self, name: str) -> tuple[str | None, Card]:
        """Return a value as the netlist writes it, if it does, and its line."""
        value = self._values(name)[-1]
        return value.text, value.site.card

    def formula(self, name: str, renamed: Mapping[str, str] | None = None) -> str | None:
        """Return the netlist's nominal value as a circuit file's expression, if it is plain arithmetic.

        Of the .params that it uses, those in `renamed` stay names, and the others are replaced by their own values.
        """
        renamed, known = renamed or {}, dict[tuple[_Place, str], str | None]()

        def meaning(place: _Place, depth: int) -> Callable[[str], str | None]:
            def of(used: str) -> str | None:
                if (place, used) not in known and depth < _MOST_NESTING:
                    path, values = self._meant(place, used)
                    known[place, used] = renamed.get(path) or (translated(values, depth + 1) if values else None)
                return known.get((place, used))

            return of

        def translated(values: list[_Value], depth: int) -> str | None:
            site, text, place = values[-1]
            if text is None or (any(each.site.conditional for each in values) and len({v.text for v in values}) > 1):
                return None
            letter = site.card.keyword[0]
            text = re.sub(r"(?i)(?<=\d)a(mps?)?$", "", text) if letter == "i" else text  # amperes, and not atto
            if (value := number(text, printed=self._printed and letter in "rcl")) is not None:
                return repr(value)
            if self._drawing.is_random(place.scope, text):
                text = f"{{{self._drawing.nominal(place.scope, site.card, text)}}}"
            formula = arithmetic(text, meaning(place, depth))
            return formula if formula and len(formula) < _LONGEST else None

        return translated(self._values(name), 0)

    def _meant(self, place: _Place, name: str) -> tuple[str, list[_Value]]:
        """Return what a name means within an instance, and the name by which a circuit file would set that."""
        for each in _outwards(place):
            if each.scope.header is not None and name in each.scope.parameters:
                own = ".".join((*(each.path or (each.scope.name,)), name))
                if each.line is None or each.outer is None:  # its instances may differ
                    lines = (card for user in self.top.uses for card, callee in user.instances if callee is each.scope)
                    if any(name in keyed_values(card) for card in lines):
                        return own, []
                elif (span := keyed_values(each.line).get(name)) is not None:
                    return own, [_Value(Site(each.line, span), span.of(each.line.text), each.outer)]
                return own, [_Value(site, site.text, each) for site in each.scope.parameters[name]]
        return name, self._values(name) if name in self.parameters else []

    def sources_with_ac(self) -> list[Card]:
        """Return the sources that have an AC value, also within subcircuits."""
        sources = (card for each in self.top.uses for card in each.cards if card.keyword[0] in "vi")
        return [card for card in sources if re.search(r"\bac(mag)?\b", "".join(masked(card.text).split(None, 3)[3:]))]

    def sources_driven_by(self, name: str) -> list[str]:
        """Return the sources whose DC value this .param is, if it is nothing else, or else the source of this name."""
        own = [name] if name[0] in "vi" and name in self.elements else []
        if name not in self.parameters or not re.fullmatch(NAME, name):
            return own
        driven, mention = [], re.compile(rf"(?i)[{{'][^{{}}']*(?<![\w.]){name}\b|=\s*{name}\b")
        for card in (card for each in self.top.uses for card in each.cards if name in card.text.lower()):
            after_nodes = card.text.split(maxsplit=3)[3:] if card.keyword[0] in "rclvi" else []
            if mention.search(card.text) or name in names_in("".join(after_nodes)):
                at_top = card.keyword[0] in "vi" and card in self.elements.get(card.keyword, ())
                span = self.source_value(card) if at_top else None
                if span is None or unwrapped(span.of(card.text)).lower() != name:
                    return own
                driven.append(card.keyword)
        return driven or own


def has_waveform(card: Card) -> bool:
    """Return whether a card is a source that a transient drives by a waveform."""
    spans = words(card.text) if card.keyword[0] in "vi" else []
    return len(spans) > 3 and bool(_WAVEFORM.search(masked(card.text), spans[2].end))


def _outwards(place: _Place | None) -> Iterator[_Place]:
    while place is not None:
        yield place
        place = place.outer
