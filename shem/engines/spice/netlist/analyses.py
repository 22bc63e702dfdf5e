"""The analyses and measurements that a netlist asks for on dot lines."""

import graphlib
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.syntax import names_in, number, unwrapped, words

KINDS = ("tran", "op", "dc", "ac")
OTHER_KINDS = ("noise", "tf", "pz", "sens", "disto", "sp", "pss")
PLAIN_WORD = re.compile(r"[\w.+\-:]+", re.ASCII)  # which ngspice's interpreter takes as it stands
_FLAGS = ("uic", "dec", "oct", "lin", "temp")
_NAMES = {"noise": 2, "tf": 2, "pz": 6, "sens": 1}  # how many of an analysis's first words are nodes and sources
_OUTPUT = re.compile(r"[vi]\([\w.,+\-]+\)", re.ASCII)
_STEPS = 1000


@dataclass(frozen=True)
class Analysis:
    """An analysis to run. Each of the `arguments` is a plain word, or an expression in braces."""

    kind: str
    arguments: tuple[str, ...] = ()
    card: Card | None = None


@dataclass(frozen=True)
class Meas:
    """A .meas line, and the kind of analysis that it measures."""

    name: str
    kind: str
    card: Card
    replaced: Card | None = None  # an earlier line of the same name that measures something else
    passed_over: Card | None = None  # or a later one, which uses a name that is not defined


def analysis_of(card: Card, parameters: Container[str]) -> Analysis:
    """Return a dot line's analysis."""
    kind, arguments = card.keyword.lstrip("."), []
    for position, span in enumerate(words(card.text)[1:]):
        word = span.of(card.text).lower()
        is_name = position % 4 == 0 if kind == "dc" else position < _NAMES.get(kind, 0)
        if word[0] in "{'" or (word in parameters and not is_name and word not in _FLAGS):
            word = f"{{{unwrapped(word)}}}"
        elif is_name and _OUTPUT.fullmatch(word := word.replace(" ", "")):
            pass
        elif not PLAIN_WORD.fullmatch(word):
            raise card.error(f"Shem cannot pass '{word}' to an analysis. Write a number, or an expression in {{…}}.")
        arguments.append(word)
    return Analysis(kind, tuple(with_a_step(kind, arguments)), card)


def with_a_step(kind: str, arguments: list[str]) -> list[str]:
    """Give a transient a step where it is absent or 0, which LTspice and PSpice accept and ngspice refuses."""
    if kind != "tran":
        return [] if kind == "op" else arguments
    if arguments and not set(arguments[1:]) - {"uic"}:
        arguments = ["0", *arguments]
    if len(arguments) < 2 or number(arguments[0]) != 0:
        return arguments
    stop = number(arguments[1])
    return [f"{{({unwrapped(arguments[1])})/{_STEPS}}}" if stop is None else repr(stop / _STEPS), *arguments[1:]]


def meas_of(card: Card) -> Meas | None:
    """Return a card's measurement as a dot line, or None if it is cut short or needs a script's variables."""
    parts = card.text.lower().split()
    if len(parts) < 4 or (card.script and re.search(r"[$`]", card.text)):
        return None
    if parts[1] not in (*KINDS, *OTHER_KINDS):
        return Meas(parts[1], "", card)
    text = re.sub(r"(?i)(?<=\s)(at|from|to)\s+(?=[-\d.{])", r"\1=", card.text)  # LTspice needs no equals sign
    return Meas(parts[2], parts[1], card.with_text(f".{text}" if card.script else text))


def levels_in(text: str, names: bool = False) -> list[str]:
    """Return the vectors that follow an equals sign in a measurement, with `names` also those that are bare names.

    Where such a vector does not exist, ngspice says nothing, and measures against an arbitrary number.
    """
    bare = r"|[a-z_]\w*(?![\w(.#\[])" if names else ""
    found = re.findall(rf"(?<!param)=\s*([vi](?:db|[mpri])?\([^()]*\){bare})", text.lower())
    return [each for each in found if each != "last"]


def with_their_needs(wanted: Iterable[str], known: Mapping[str, Meas]) -> list[Meas]:
    """Return these .meas lines and all whose results they use, in the netlist's order."""
    needed, waiting = set(), list(wanted)
    while waiting:
        if (name := waiting.pop()) not in needed:
            needed.add(name)
            without_nodes = re.sub(r"(?i)\b[vi]\w{0,2}\([^()]*\)", " ", known[name].card.text)
            waiting += names_in(without_nodes) & known.keys()
    return [meas for name, meas in known.items() if name in needed]


def kinds_for(needed: Sequence[Meas], analyses: Container[str]) -> tuple[str, ...]:
    """Return the analyses that these .meas lines need, each after those whose results it uses."""
    known, graph = {meas.name: meas for meas in needed}, dict[str, list[str]]()
    for meas in needed:
        if not can_run(meas, analyses):
            raise meas.card.error(f"'{meas.name}' needs a tran, dc or ac analysis that the netlist runs. Add one.")
        earlier = [each.kind for each in with_their_needs([meas.name], known) if each.kind != meas.kind]
        graph.setdefault(meas.kind, []).extend(earlier)
    try:
        return tuple(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError:
        problem = "the .meas lines of two analyses use each other's results. Combine them in the circuit file."
        raise needed[-1].card.error(problem) from None


def can_run(meas: Meas, analyses: Container[str]) -> bool:
    return meas.kind != "op" and meas.kind in analyses
