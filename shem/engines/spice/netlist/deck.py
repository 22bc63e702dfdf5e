"""The text that ngspice is given: the circuit alone, with a .param of Shem's own for each value that it sets."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from shem.engines.spice.netlist import screening
from shem.engines.spice.netlist.analyses import KINDS, Analysis, Meas, kinds_for, levels_in
from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.drawing import Drawing
from shem.engines.spice.netlist.elaboration import Elaboration, OwnDraw
from shem.engines.spice.netlist.hierarchy import hierarchy_of, is_parameter
from shem.engines.spice.netlist.pruning import pruned
from shem.engines.spice.netlist.reader import Netlist
from shem.engines.spice.netlist.syntax import assignments, masked
from shem.engines.spice.script.grammar import Effect
from shem.engines.spice.script.statements import Command

TEMPERATURE, SPREAD = ".temp", ".spread"  # can be set like the netlist's own names
NEXT_DRAW = "shem_next_draw"  # a last random number, which shows whether two decks have made equally many
ALL = "all"  # among the probes: every voltage and branch current
# What the option savecurrents keeps of each kind of device.
_CURRENTS = {"m": "id is ig ib", "j": "id is ig igd", "q": "ic ie ib is", "d": "id", "i": "current"}
_CURRENTS |= dict.fromkeys("rclbfgws", "i")


@dataclass(frozen=True, eq=False)
class Deck:
    """A netlist as a simulator is given it.

    `variables` are the .params that each chip sets: one for each of the `names`, and then one for each of the `draws`.
    `files` lie beside its `text`, and `origins` has the card of each line of that. `constants` names each expression
    in an analysis, which the simulator computes. `copies` has the names under which each subcircuit stands.
    """

    netlist: Netlist
    files: dict[str, bytes]
    body: bytes
    names: tuple[str, ...]
    draws: tuple[OwnDraw, ...]
    variables: tuple[str, ...]
    constants: dict[str, str]
    meas: tuple[Meas, ...]
    measured: tuple[str, ...]  # the analyses that they need, in order
    origins: tuple[Card | None, ...]
    copies: dict[str, list[str]]
    seeded: bool = False  # whether the simulator draws the random functions itself
    compiled_models: tuple[Path, ...] = ()

    @property
    def analyses(self) -> dict[str, Analysis]:
        return self.netlist.analyses

    @property
    def size(self) -> int:
        """The bytes of its text and its files."""
        return sum(map(len, (self.body, *self.files.values())))

    def text(self, values: Sequence[float]) -> bytes:
        settings = (
            f".param {variable}={float(value)!r}" for variable, value in zip(self.variables, values, strict=True)
        )
        return _text(["* circuit", *settings]) + self.body

    def sets_temperature(self, command: Command) -> bool:
        """Return whether a corner's temperature replaces the one that this command of the script would set."""
        return TEMPERATURE in self.names and command in self.netlist.script.prelude


def deck_of(
    netlist: Netlist,
    names: Iterable[str],
    probes: Iterable[str],
    meas: Sequence[Meas] = (),
    *,
    seeded: bool = False,
    compiled_models: Sequence[Path] = (),
) -> Deck:
    """Return the deck in which each chip sets the values `names`, in that order, and the vectors `probes` are read.

    If it is `seeded`, the simulator draws the random functions from a seed, in the order of their lines.
    """
    variables = {name: f"shem_value_{number}" for number, name in enumerate(names)}
    script, files = netlist.script, dict[str, bytes]()
    for each in meas:
        screening.check(each.card)
        if unknown := [level for level in levels_in(each.card.text) if not netlist.has_vector(level)]:
            raise each.card.error(f"'{each.name}' is measured against {unknown[0]}, but there is no such vector.")
    analyses = [*netlist.analyses.values(), *(each.analysis for each in script.commands if each.analysis)]
    constants = _constants(analyses) | ({"{aunif(0,1)}": NEXT_DRAW} if seeded and netlist.randomness.draws else {})
    read = {name for each in script.commands for name in each.reads}
    last_lines: list[Card | str] = [*dict.fromkeys(card for name, card in netlist.exported.items() if name in read)]
    last_lines += [f".csparam {name}={expression}" for expression, name in constants.items()]
    last_lines += [".options noinit", *(f".save {name}" for name in _saved(netlist, probes, meas))]
    last_lines += [each.card for each in meas]

    sized = with_variables(netlist, variables)
    cards, copies, draws = sized.cards(), sized.copies, dict[str, OwnDraw]()
    if not seeded:
        cards = pruned(cards, [_text(last_lines).decode(), *(each.text for each in script.commands)])
        top, altered = hierarchy_of(cards), " ".join(each.text for each in script.commands if each.name == "alterparam")
        changing = top.parameters if re.search(r"\$[^=]*=", altered) else re.findall(r"\w+", altered)
        drawn = Elaboration(top, drawing=Drawing(top, netlist.randomness, changing))
        cards, draws = drawn.cards(), drawn.draws
        copies = {name: [each for copy in found for each in drawn.copies[copy]] for name, found in copies.items()}
    elif SPREAD in variables:
        cards = [card.with_text(netlist.randomness.scaled(card.text, variables[SPREAD])) for card in cards]
    texts = [each.card.text for each in meas] + [each.text for each in script.commands if each.name in ("let", "meas")]
    unused = {".temp"} if TEMPERATURE in variables else set()
    unused |= set() if any(map(_needs_probe_lines, texts)) else {".probe"}
    cards = [_for_ngspice(card, netlist, files) for card in cards if card.keyword not in unused]

    lines: list[Card | str] = []
    lines += _in_parts(cards, files) if re.fullmatch("(ps|lt|ki|hs)*(ps|lt)(ki|hs)*", netlist.dialect) else cards
    if TEMPERATURE in variables:
        lines.append(f".temp {{{variables[TEMPERATURE]}}}")
    lines += last_lines
    first_lines = [None] * (1 + len(variables) + len(draws))
    return Deck(
        netlist=netlist,
        files=files,
        body=_text([*lines, ".end"]),
        names=tuple(variables),
        draws=tuple(draws.values()),
        variables=(*variables.values(), *draws),
        constants=constants,
        meas=tuple(meas),
        measured=kinds_for(meas, netlist.analyses),
        origins=(*first_lines, *(line if isinstance(line, Card) else None for line in lines)),
        copies=copies,
        seeded=seeded,
        compiled_models=tuple(compiled_models),
    )


def with_variables(netlist: Netlist, variables: Mapping[str, str]) -> Elaboration:
    """Return the circuit with the name of a .param in place of each of these values."""
    own = {name: variable for name, variable in variables.items() if name not in (TEMPERATURE, SPREAD)}
    edits = [(site, variable) for name, variable in own.items() for site in netlist.values.sites(name)]
    return Elaboration(netlist.values.top, edits)


def _for_ngspice(card: Card, netlist: Netlist, files: dict[str, bytes]) -> Card:
    if card.keyword == ".model":
        return _with_its_file(card, netlist, files)
    return card.with_text(_without_commas(card.text)) if is_parameter(card) and "," in card.text else card


def _text(lines: Iterable[Card | str]) -> bytes:
    # A closing backslash would join the next line to this one.
    return "".join((line.text if isinstance(line, Card) else line).rstrip("\\ ") + "\n" for line in lines).encode()


def _needs_probe_lines(text: str) -> bool:
    return bool(re.search(r"(?i)\bi\(\s*[^vl\s]|#branch|:power|\bvd_", text))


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


def _constants(analyses: Iterable[Analysis]) -> dict[str, str]:
    """Return a name for each expression among the arguments of these dot lines."""
    constants: dict[str, str] = {}
    for analysis in analyses:
        for argument in analysis.arguments:
            if argument.startswith("{") and analysis.card and not analysis.card.script:
                screening.check(analysis.card.with_text(f".csparam {argument}"))
                constants.setdefault(argument, f"shem_argument_{len(constants)}")
    return constants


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


def _saved(netlist: Netlist, probes: Iterable[str], meas: Sequence[Meas]) -> list[str]:
    """Return the vectors to save. ngspice's .meas saves nothing by itself.

    Whether a device's quantity is saved decides whether a script reads it as a waveform or as its last value.
    """
    inner = [name for each in meas for name in re.findall(r"@[\w.]+\[\w+\]", each.card.text.lower())]
    currents = any(each.startswith("savecurrents") for each in netlist.saved)
    for name in sorted(netlist.script.quantities):
        is_current = name[:-1].partition("[")[2] in _CURRENTS.get(name[1], "").split()
        inner += [name] if name in netlist.saved or (currents and is_current) else []
    names = list(dict.fromkeys([*probes, *inner]))
    quantities = [name for name in names if name.startswith("@")]
    computes = any(each.effect != Effect.NOTHING and each.name not in KINDS for each in netlist.script.commands)
    return names if len(quantities) < len(names) and not (meas or computes or ALL in names) else [ALL, *quantities]
