"""The text that ngspice is given: the circuit alone, with a .param of Shem's own for each value that it sets."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from shem.engines.spice.netlist import screening
from shem.engines.spice.netlist.analyses import Analysis, Meas, kinds_for
from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.netlist.syntax import assignments, masked
from shem.engines.spice.netlist.values import Site

TEMPERATURE, SPREAD = ".temp", ".spread"  # can be set like the netlist's own names
NEXT_DRAW = "shem_next_draw"  # a last random number, which shows whether two decks have made equally many
ALL = "all"  # among the probes: every voltage and branch current


@dataclass(frozen=True, eq=False)
class Deck:
    """A netlist as a simulator is given it.

    `variables` are the .params that each chip sets. `files` lie beside its `text`, and `origins` has the card of each
    line of that. An expression in one of the `analyses` stands there as {NAME}, which is one of the `constants` that
    the simulator computes.
    """

    netlist: Netlist
    files: dict[str, bytes]
    body: bytes
    variables: tuple[str, ...]
    analyses: dict[str, Analysis]
    constants: tuple[str, ...]
    meas: tuple[Meas, ...]
    measured: tuple[str, ...]  # the analyses that they need, in order
    origins: tuple[Card | None, ...]

    def text(self, values: Sequence[float]) -> bytes:
        settings = (
            f".param {variable}={float(value)!r}" for variable, value in zip(self.variables, values, strict=True)
        )
        return _text(["* circuit", *settings]) + self.body


def deck_of(netlist: Netlist, names: Iterable[str], probes: Iterable[str], meas: Sequence[Meas] = ()) -> Deck:
    """Return the deck in which each chip sets the values `names`, in that order, and the vectors `probes` are read."""
    variables = {name: f"shem_value_{number}" for number, name in enumerate(names)}
    randomness, files = netlist.randomness, dict[str, bytes]()
    cards = _with_variables(netlist, variables, uses_probes=any(_needs_probe_lines(each.card.text) for each in meas))
    if SPREAD in variables:
        cards = [card.with_text(randomness.scaled(card.text, variables[SPREAD])) for card in cards]
    cards = [_with_its_file(card, netlist, files) if card.keyword == ".model" else card for card in cards]
    for each in meas:
        screening.check(each.card)

    constants: dict[str, str] = {}
    analyses = {kind: _with_constants(analysis, constants) for kind, analysis in netlist.analyses.items()}
    constants |= {NEXT_DRAW: "{aunif(0,1)}"} if randomness.draws else {}
    lines: list[Card | str] = []
    lines += _in_parts(cards, files) if re.fullmatch("(ps|lt|ki|hs)*(ps|lt)(ki|hs)*", netlist.dialect) else cards
    if TEMPERATURE in variables:
        lines.append(f".temp {{{variables[TEMPERATURE]}}}")
    lines += [f".csparam {name}={expression}" for name, expression in constants.items()]
    lines += [".options noinit", *(f".save {name}" for name in _saved(probes, meas)), *(each.card for each in meas)]
    origins = (*[None] * (1 + len(variables)), *(line if isinstance(line, Card) else None for line in lines))
    body, measured = _text([*lines, ".end"]), kinds_for(meas, analyses)
    return Deck(
        netlist, files, body, tuple(variables.values()), analyses, tuple(constants), tuple(meas), measured, origins
    )


def _text(lines: Iterable[Card | str]) -> bytes:
    # A closing backslash would join the next line to this one.
    return "".join((line.text if isinstance(line, Card) else line).rstrip("\\ ") + "\n" for line in lines).encode()


def _needs_probe_lines(text: str) -> bool:
    return bool(re.search(r"(?i)\bi\(\s*[^vl\s]|#branch|:power|\bvd_", text))


def _with_variables(netlist: Netlist, variables: Mapping[str, str], uses_probes: bool) -> list[Card]:
    edits: dict[int, list[tuple[Site, str]]] = {}
    for name, variable in variables.items():
        for site in netlist.values.sites(name) if name not in (TEMPERATURE, SPREAD) else ():
            edits.setdefault(id(site.card), []).append((site, f"{{{variable}}}"))
    cards = []
    for card in netlist.cards:
        if (card.keyword == ".temp" and TEMPERATURE in variables) or (card.keyword == ".probe" and not uses_probes):
            continue
        text = edited(card, edits.get(id(card), []))
        text = _without_commas(text) if card.keyword.startswith(".para") and "," in text else text
        cards.append(card if text == card.text else card.with_text(text))
    return cards


def edited(card: Card, edits: Iterable[tuple[Site, str]]) -> str:
    """Return the card's text with a new value at each site."""
    text = card.text
    for site, value in sorted(edits, key=lambda edit: edit[0].span, reverse=True):
        text = site.span.replaced(text, site.filled(value))
    return text


def _without_commas(text: str) -> str:
    """Remove the commas between a .param line's assignments, on which ngspice 39 hangs."""
    mask = masked(text)
    gaps = [gap for _, span in assignments(text) if (gap := re.compile(r"\s*,").match(mask, span.end))]
    for gap in gaps:
        text = f"{text[: gap.end() - 1]} {text[gap.end() :]}"
    return text


def _with_its_file(card: Card, netlist: Netlist, files: dict[str, bytes]) -> Card:
    """Put a copy of a model's table into `files`, and return the card that reads the copy."""

    def copied(match: re.Match[str]) -> str:
        name = f"table_{len(files)}.txt"
        files[name] = netlist.files.table(match[1] or match[2] or "", card)
        return f'{match[0].partition("=")[0]}="{name}"'

    return card.with_text(screening.FILE_OF_MODEL.sub(copied, card.text)) if "file" in card.text.lower() else card


def _with_constants(analysis: Analysis, constants: dict[str, str]) -> Analysis:
    """Move an analysis's expressions into `constants`, and return it with their names."""
    arguments = []
    for argument in analysis.arguments:
        if argument.startswith("{") and analysis.card:
            screening.check(analysis.card.with_text(f".csparam {argument}"))
            constants[name := f"shem_argument_{len(constants)}"] = argument
            argument = f"{{{name}}}"
        arguments.append(argument)
    return Analysis(analysis.kind, tuple(arguments), analysis.card)


def _in_parts(cards: list[Card], files: dict[str, bytes]) -> list[Card | str]:
    """Move included cards back into files, since a dialect without an "a" applies only to included files."""
    lines: list[Card | str] = []
    for via, group in groupby(cards, lambda card: card.via):
        if via:
            files[name := f"part_{len(files)}.inc"] = _text(["* part", *group, "* end"])
            lines.append(f".include {name}")
        else:
            lines += group
    return lines


def _saved(probes: Iterable[str], meas: Sequence[Meas]) -> list[str]:
    """Return the vectors to save. ngspice's .meas saves nothing by itself."""
    inner = [name for each in meas for name in re.findall(r"@[\w.]+\[\w+\]", each.card.text.lower())]
    names = list(dict.fromkeys([*probes, *inner]))
    nodes = [name for name in names if not name.startswith("@")]
    return (
        names if nodes and not meas and ALL not in names else [ALL, *(name for name in names if name.startswith("@"))]
    )
