"""A netlist, sorted into its circuit, its analyses and what is left out."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from shem.engines.spice.netlist import screening
from shem.engines.spice.netlist.analyses import KINDS, OTHER_KINDS, Analysis, Meas, analysis_of, meas_of
from shem.engines.spice.netlist.cards import Card, plain_signs
from shem.engines.spice.netlist.includes import Files, Flattener, Include
from shem.engines.spice.netlist.random_functions import RandomFunctions
from shem.engines.spice.netlist.syntax import assignments, number
from shem.engines.spice.netlist.values import Values
from shem.errors import ShemError, suggest

DIALECT = re.compile(r"all|(?:hs|ps|lt|ki|spe|eg|xs|s3|ll|a)+")
_MEAS = (".meas", ".measure", "meas")
_CHANGING = re.compile(r"alter\w*|(?:pre_)?(?:osdi|codemodel)|source|circbyline|stop")
_SIMULATOR_VARIABLES = re.compile(r"(?i)(?:pre_)?set\s+(?:temp|tnom|\w+tol|gmin|method|scale|ngbehavior|wnflag)\b")


@dataclass(eq=False)
class Netlist:
    """A netlist at one choice of .lib sections.

    `cards` are the circuit, with its models. `notes` say what was left out, and `doubts` where that may matter.
    """

    files: Files
    dialect: str
    includes: dict[int, Include]
    flat: list[Card]  # all the cards, as they were read
    cards: list[Card] = field(default_factory=list)
    analyses: dict[str, Analysis] = field(default_factory=dict)
    meas: dict[str, Meas] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    values: Values = field(init=False)

    @property
    def path(self) -> Path:
        return self.files.path

    @cached_property
    def randomness(self) -> RandomFunctions:
        return RandomFunctions(self.cards)


def open_netlist(path: Path, data: bytes, dialect: str = "") -> Files:
    """Return the netlist's files, and refuse a script or a schematic."""
    files = Files(path, data, pspice="ps" in dialect)
    first = files.lines[0].strip().lower()
    if first.startswith("*ng_script"):
        raise ShemError(f"{path} is a script, and Shem runs none. Name the netlist that it reads.")
    if first.startswith(("version 4", "(kicad_sch", "v {xschem", "<qucs")):
        raise ShemError(f"{path} is a schematic. Export it as a SPICE netlist, and name that.")
    return files


def read_netlist(files: Files, dialect: str = "", sections: Mapping[str, str] | None = None) -> Netlist:
    """Read a netlist with all that it includes. `sections` replaces .lib sections by others."""
    swaps = {old.lower(): new.lower() for old, new in (sections or {}).items()}
    flattener = Flattener(files, swaps)
    flat = flattener.cards()
    if unused := [old for old in swaps if old not in flattener.called]:
        old = unused[0]
        raise ShemError(f"{files.path} uses no .lib section '{old}'. {suggest(old, dict.fromkeys(flattener.called))}")
    netlist = Netlist(files, dialect, flattener.includes, flat)
    _Sorter(netlist).sort()
    return netlist


def _listed(cards: list[Card]) -> str:
    by_file: dict[str, list[Card]] = {}
    for card in cards:
        by_file.setdefault(card.file, []).append(card)
    parts = [
        f"{', '.join(list(dict.fromkeys(card.keyword[:20] for card in found))[:12])} "
        f"({Path(file).name}, {'from ' if len(found) > 1 else ''}line {found[0].line})"
        for file, found in by_file.items()
    ]
    return "; ".join(parts[:8]) + ("; …" if len(parts) > 8 else "")


class _Sorter:
    """Sorts a netlist's cards into its circuit, analyses, .meas lines and what is left out."""

    def __init__(self, netlist: Netlist) -> None:
        self._netlist = netlist
        self._requests: list[Card] = []  # for analyses
        self._unrun: list[Card] = []
        self._left_out: list[Card] = []
        self._exported: dict[str, str] = {}

    def sort(self) -> None:
        netlist = self._netlist
        for position, card in enumerate(netlist.flat):
            if card.keyword == ".alter":  # HSPICE's further runs
                self._left_out.append(card)
                self._unrun += [each for each in netlist.flat[position:] if each.script]
                break
            self._sort_card(card if card.text.isascii() else _in_plain_signs(card))
        if not any(card.keyword[:1].isalpha() for card in netlist.cards):
            raise ShemError(f"{netlist.path} has no circuit. Its first line is a title, and elements follow it.")
        netlist.values = Values(netlist.cards, printed="lt" in netlist.dialect)
        self._choose_analyses()
        self._note_omissions()

    def _sort_card(self, card: Card) -> None:
        netlist, keyword = self._netlist, card.keyword
        command = keyword if card.script else keyword[1:] if keyword.startswith(".") else None
        if keyword in _MEAS and command and (meas := meas_of(card)):
            earlier = netlist.meas.get(meas.name, meas)
            same = earlier.card.text.lower().split()[1:] == meas.card.text.lower().split()[1:]
            netlist.meas[meas.name] = replace(meas, replaced=earlier.replaced if same else earlier.card)
        elif command in KINDS:
            self._requests.append(card)
        elif card.script and (command not in ("option", "options") or "$" in card.text or self._has_run()):
            self._unrun.append(card)
        elif command and command.startswith("opt"):
            screening.check(card)
            kept, barred = screening.screened_options(card)
            if kept:
                netlist.cards.append(kept)
            if barred:
                netlist.notes.append(f"{card.where}: Shem leaves out the options {', '.join(barred)}.")
        elif command in (*OTHER_KINDS, "step", "mc", "wcase"):
            self._left_out.append(card)
        elif keyword == ".csparam":
            self._exported |= {name: span.of(card.text) for name, span in assignments(card.text)}
        elif keyword not in screening.SILENT:
            screening.check(card)
            netlist.cards.append(card)

    def _has_run(self) -> bool:
        return any(card.script for card in self._requests) or any(card.keyword == "run" for card in self._unrun)

    def _choose_analyses(self) -> None:
        """Keep the first of each kind. The netlist's own script goes before dot lines, and an included one after."""
        netlist = self._netlist
        for card in sorted(self._requests, key=lambda card: (2 if card.via else 0) if card.script else 1):
            analysis = analysis_of(card, netlist.values.parameters, self._exported)
            if analysis is None:
                self._unrun.append(card)
                continue
            chosen = netlist.analyses.setdefault(analysis.kind, analysis)
            if chosen.card and _numeric_arguments(chosen) != _numeric_arguments(analysis):
                netlist.doubts.append(
                    f"{card.where} asks for a second {analysis.kind} analysis, but Shem runs only that of "
                    f"{chosen.card.where}. Remove the one that you do not mean."
                )

    def _note_omissions(self) -> None:
        netlist = self._netlist
        if self._unrun:
            netlist.notes.append(f"Shem runs no scripts, and leaves out: {_listed(self._unrun)}.")
        if self._left_out:
            netlist.notes.append(f"Shem runs one op, dc, tran and ac, and leaves out: {_listed(self._left_out)}.")
        changing = [
            card
            for card in self._unrun
            if _CHANGING.fullmatch(card.keyword)
            or _SIMULATOR_VARIABLES.match(card.text)
            or card.keyword in ("option", "options", *KINDS)
        ]
        if changing:
            netlist.doubts.append(
                f"A script changes the circuit or its analyses, but is not run: {_listed(changing)}. Results may "
                "differ from those that you see in ngspice. Move these settings to the netlist's own lines."
            )
        if re.fullmatch(r"(?i)[rclvi]\w*\s+\w+\s+\w+\s+(dc\s+)?[-\d{]\S*\s*", netlist.files.lines[0]):
            netlist.doubts.append(
                f"{netlist.path}, line 1 looks like an element, but SPICE takes it for the title. Put a title above it."
            )


def _in_plain_signs(card: Card) -> Card:
    text = card.text if screening.FILE_OF_MODEL.search(card.text) else plain_signs(card.text)
    return Card(text, card.file, card.pieces, card.script, card.via)


def _numeric_arguments(analysis: Analysis) -> list[object]:
    return [word if (value := number(word)) is None else value for word in analysis.arguments]
