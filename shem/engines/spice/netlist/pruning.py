"""Leave out of a deck what its circuit does not use. That is most of a library, which each chip would build."""

import re
from collections.abc import Iterable, Sequence

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.hierarchy import hierarchy_of, is_parameter
from shem.engines.spice.netlist.syntax import NAME, assignments, masked


def pruned(cards: Sequence[Card], also: Iterable[str]) -> list[Card]:
    """Return the cards without the included top-level models and .params that no card, and no text of `also`, names."""
    top = hierarchy_of(cards)
    if any(name[0] in "au" for each in top.uses for name in each.elements):
        return list(cards)  # ngspice itself makes lines for digital devices, which name more
    included = [card for card in top.cards if card.via]
    parts = {id(card): _parts(card) for card in included if card.keyword == ".model" or is_parameter(card)}
    definitions: dict[str, list[str]] = {}
    for name, text in (part for found in parts.values() for part in found):
        definitions.setdefault(name, []).append(text)
    waiting = [" ".join([*also, *(card.text for card in cards if id(card) not in parts)]), *definitions.pop("", ())]
    used = {""}
    while waiting:
        text = waiting.pop().lower()
        words = {*re.findall(NAME, text), *map(_model_name, set(re.split(r"[\s,=(){}'\"@\[\]]+", text)))}
        for name in words & definitions.keys():
            used.add(name)
            waiting += definitions.pop(name)
    kept = []
    for card in cards:
        texts = [text for name, text in parts.get(id(card), [("", "")]) if name in used]
        if len(texts) == len(parts.get(id(card), texts)):
            kept.append(card)
        elif texts:
            kept.append(card.with_text(" ".join([".param", *texts])))
    return kept


def _model_name(word: str) -> str:
    """Return a model's name without the number of its bin."""
    return re.sub(r"\.\d+$", "", word)


def _parts(card: Card) -> list[tuple[str, str]]:
    """Return what a card defines, each with its text. A part whose name is "" is always kept."""
    if card.keyword == ".model":
        return [(_model_name(re.split(r"[\s(]+", f"{card.text.lower()} ?")[1]), card.text)]
    mask, found = masked(card.text), []
    for name, span in assignments(card.text):
        found.append((name.partition("(")[0].strip(), card.text[mask.rfind(name, 0, span.start) : span.end]))
    return found or [("", card.text)]
