"""The analyses and .meas lines that a netlist asks for, on dot lines or as plain commands of a script."""

import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass

from shem.netlist.cards import Card
from shem.netlist.syntax import names_in, unwrapped, words

KINDS = ("tran", "op", "dc", "ac")
OTHER_KINDS = ("noise", "tf", "pz", "sens", "disto", "sp", "pss")
PLAIN_WORD = re.compile(r"[\w.+\-:]+", re.ASCII)  # which ngspice's interpreter takes as it stands
_FLAGS = ("uic", "dec", "oct", "lin", "temp")


@dataclass(frozen=True)
class Analysis:
    """Each of the `arguments` is a plain word, or an expression in braces."""

    kind: str
    arguments: tuple[str, ...] = ()
    card: Card | None = None


@dataclass(frozen=True)
class Meas:
    name: str
    kind: str
    card: Card


def analysis_of(card: Card, parameters: Container[str], exported: Mapping[str, str]) -> Analysis | None:
    """None for a script's command that needs the script's variables, other than those `exported` by .csparam."""
    kind, arguments = card.keyword.lstrip("."), []
    for position, span in enumerate(words(card.text)[1:]):
        word = span.of(card.text).lower()
        swept = kind == "dc" and position % 4 == 0
        if card.script and word.startswith("$&") and word[2:] in exported:
            word = f"{{{unwrapped(exported[word[2:]]).lower()}}}"
        elif card.script and not PLAIN_WORD.fullmatch(word):
            return None
        elif word[0] in "{'" or (word in parameters and not swept and word not in _FLAGS):
            word = f"{{{unwrapped(word)}}}"
        elif not PLAIN_WORD.fullmatch(word):
            raise card.error(f"Shem cannot pass '{word}' to an analysis. Write a number, or an expression in {{…}}.")
        arguments.append(word)
    return Analysis(kind, () if kind == "op" else tuple(arguments), card)


def meas_of(card: Card) -> Meas | None:
    """A script's `meas` becomes a dot line."""
    parts = card.text.lower().split()
    if len(parts) < 4 or (card.script and re.search(r"[$`]", card.text)):
        return None
    if parts[1] not in (*KINDS, *OTHER_KINDS):
        return Meas(parts[1], "", card)
    return Meas(parts[2], parts[1], card.saying(f".{card.text}") if card.script else card)


def with_their_needs(wanted: Iterable[str], known: Mapping[str, Meas]) -> list[Meas]:
    """These .meas lines and all whose results they use, in the netlist's order."""
    needed, waiting = set(), list(wanted)
    while waiting:
        if (name := waiting.pop()) not in needed:
            needed.add(name)
            without_nodes = re.sub(r"(?i)\b[vi]\w{0,2}\([^()]*\)", " ", known[name].card.text)
            waiting += names_in(without_nodes) & known.keys()
    return [meas for name, meas in known.items() if name in needed]
