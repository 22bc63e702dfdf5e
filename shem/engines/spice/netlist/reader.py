"""A netlist, sorted into its circuit, its analyses, its script and what is left out."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from shem.engines.spice.netlist import screening
from shem.engines.spice.netlist.analyses import KINDS, Analysis, Meas, analysis_of, can_run, meas_of
from shem.engines.spice.netlist.cards import Card, plain_signs
from shem.engines.spice.netlist.hierarchy import Subcircuit, hierarchy_of
from shem.engines.spice.netlist.includes import Files, Flattener, Include
from shem.engines.spice.netlist.options import screened_options
from shem.engines.spice.netlist.random_functions import RandomFunctions
from shem.engines.spice.netlist.syntax import assignments, names_in, number
from shem.engines.spice.netlist.values import Values
from shem.engines.spice.script.grammar import ANALYSES
from shem.engines.spice.script.program import Script
from shem.errors import ShemError

_MEAS = (".meas", ".measure")
_WITH_RESULTS = ("noise", "tf")
_RUNS_CODE = ("shell", "pre_shell", "osdi", "pre_osdi", "codemodel", "pre_codemodel")


@dataclass(eq=False)
class Netlist:
    """A netlist at one choice of .lib sections and included files.

    `cards` are the circuit, with its models. `analyses` are the first of each kind, the script's before any other.
    `exported` are the .csparam lines by name, and `saved` the .save lines and options that keep devices' quantities.
    `notes` say what was left out, and `doubts` where that may matter.
    """

    files: Files
    dialect: str
    reading: Flattener
    flat: list[Card]  # all the cards, as they were read
    cards: list[Card] = field(default_factory=list)
    analyses: dict[str, Analysis] = field(default_factory=dict)
    meas: dict[str, Meas] = field(default_factory=dict)
    exported: dict[str, Card] = field(default_factory=dict)
    saved: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    values: Values = field(init=False)
    script: Script = field(init=False)

    @property
    def path(self) -> Path:
        return self.files.path

    @property
    def includes(self) -> dict[int, Include]:
        """The netlist's own include lines, by their numbers."""
        return self.reading.includes

    @cached_property
    def randomness(self) -> RandomFunctions:
        return RandomFunctions(self.cards)

    @cached_property
    def results(self) -> list[str]:
        """The names of what its .meas lines and its script compute."""
        return list(dict.fromkeys([*self.meas, *self.script.results]))

    def has_result(self, name: str) -> bool:
        return name in self.meas or self.script.computes(name)

    def measures(self, name: str) -> bool:
        """Return whether a measurement gives this result, and not only a `let`."""
        return name in self.meas or self.script.computes(name, by=("meas",))

    def dot_results(self, names: Sequence[str]) -> list[str]:
        """Return those of these results that come from .meas lines. The script's go before them."""
        return [name for name in names if name in self.meas and not self.script.computes(name)]

    def runnable_meas(self) -> list[str]:
        return [name for name, meas in self.meas.items() if can_run(meas, self.analyses)]

    @cached_property
    def words(self) -> set[str]:
        """The words of its top-level elements, among which are the names of its nodes."""
        return _words_of(self.values.top) | _words_in(card for card in self.cards if card.keyword == ".global")

    def has_vector(self, name: str) -> bool:
        """Return whether a measurement may find a vector such as out, v(x1.n) or i(v1)."""
        if call := re.fullmatch(r"([vi])\w*\((.*)\)", name):
            name = call[2].partition(",")[0].strip()
        if name in self.words or name in self.exported or name in ("time", "frequency") or self.script.computes(name):
            return True
        *path, last = name.partition("#")[0].split(".")
        scope = self.values.top
        for part in path[1:] if len(path) > 1 and len(path[0]) == 1 else path:
            if part not in scope.elements or (inner := scope.called_by(scope.elements[part][0])) is None:
                return part in scope.elements or part == path[0]  # a device's inner node, or another plot's vector
            scope = inner
        return last in scope.elements or last in _words_of(scope)

    @cached_property
    def ac_sources(self) -> list[str]:
        """The sources that may have an AC value, on their lines or from the script."""
        altering = " ".join(each.text for each in self.script.commands if each.name == "alter")
        altered = [name for name in re.findall(r"\b[vi]\w*", altering) if name in self.values.elements]
        return list(dict.fromkeys([*(card.keyword for card in self.values.sources_with_ac()), *altered]))


def _words_of(scope: Subcircuit) -> set[str]:
    return _words_in(card for cards in scope.elements.values() for card in cards)


def _words_in(cards: Iterable[Card]) -> set[str]:
    lines = [card.text.lower() for card in cards]
    return {word for line in lines for word in (*re.split(r"[\s,()\[\]~]+", line)[1:], *line.split()[1:])}


def open_netlist(path: Path, data: bytes, dialect: str = "", paths: Sequence[Path] = ()) -> Files:
    """Return the netlist's files, and refuse a script or a schematic. Included files are sought in the `paths` too."""
    files = Files(path, data, "ps" in dialect, paths)
    first = files.lines[0].strip().lower()
    if first.startswith("*ng_script"):
        raise ShemError(f"{path} is only a script, and has no circuit. Name the netlist that it reads.")
    if first.startswith(("version 4", "(kicad_sch", "v {xschem", "<qucs")):
        raise ShemError(f"{path} is a schematic. Export it as a SPICE netlist, and name that.")
    return files


def read_netlist(
    files: Files, dialect: str = "", sections: Mapping[str, str] | None = None, include: Mapping[str, str] | None = None
) -> Netlist:
    """Read a netlist with all that it includes. `sections` replaces .lib sections by others, and `include` files."""
    reading = Flattener(files, {old.lower(): new.lower() for old, new in (sections or {}).items()}, include or {})
    netlist = Netlist(files, dialect, reading, reading.cards())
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
    """Sorts a netlist's cards into its circuit, analyses, .meas lines, script and what is left out."""

    def __init__(self, netlist: Netlist) -> None:
        self._netlist = netlist
        self._requests: list[Card] = []  # the dot lines of analyses
        self._commands: list[Card] = []
        self._left_out: list[Card] = []

    def sort(self) -> None:
        netlist = self._netlist
        for position, card in enumerate(netlist.flat):
            if card.keyword == ".alter" and not card.script:  # HSPICE's further runs
                self._left_out.append(card)
                self._commands += [each for each in netlist.flat[position:] if each.script]
                break
            self._sort_card(card if card.text.isascii() else _in_plain_signs(card))
        if not any(card.keyword[:1].isalpha() for card in netlist.cards):
            raise ShemError(f"{netlist.path} has no circuit. Its first line is a title, and elements follow it.")
        netlist.values = Values(hierarchy_of(netlist.cards), netlist.randomness, printed="lt" in netlist.dialect)
        self._read_script()
        self._pass_over_broken_repeats()
        self._note_omissions()

    def _sort_card(self, card: Card) -> None:
        netlist, keyword = self._netlist, card.keyword
        if card.script and not keyword.startswith((".opt", ".para")):  # ngspice takes those two out of a script
            self._commands.append(card)
        elif keyword in _MEAS and (meas := meas_of(card)):
            self._add_meas(meas)
        elif keyword[0] == "." and keyword[1:] in ANALYSES:
            self._requests.append(card)
        elif keyword.startswith(".opt"):
            screening.check(card)
            kept, missed = screened_options(card)
            netlist.cards += [kept] if kept else []
            netlist.saved += re.findall(r"\bsavecurrents\w*", card.text.lower())
            if missed:
                netlist.notes.append(f"{card.where}: Shem leaves out the options {', '.join(missed[:12])}.")
        elif keyword in (".step", ".mc", ".wcase", ".pss"):
            self._left_out.append(card)
        elif keyword == ".csparam":
            screening.check(card)
            netlist.exported |= {name: card for name, _ in assignments(card.text)}
        elif keyword == ".save":
            netlist.saved += card.text.lower().split()[1:]
        elif keyword not in screening.SILENT:
            screening.check(card)
            netlist.cards.append(card.with_text(card.text) if card.script else card)

    def _add_meas(self, meas: Meas) -> None:
        earlier = self._netlist.meas.get(meas.name, meas)
        same = earlier.card.text.lower().split()[1:] == meas.card.text.lower().split()[1:]
        self._netlist.meas[meas.name] = replace(meas, replaced=earlier.replaced if same else earlier.card)

    def _pass_over_broken_repeats(self) -> None:
        """Where a .meas line repeats a name but cannot be computed, keep the earlier line's result, as ngspice does."""
        netlist = self._netlist
        known = netlist.meas.keys() | netlist.values.parameters.keys()
        for name, meas in netlist.meas.items():
            formula = re.search(r"(?i)\sparam\s*=(.*)", meas.card.text) if meas.replaced else None
            unknown = formula and names_in(re.sub(r"\w+\s*\(", "(", formula[1])) - known
            if unknown and meas.replaced and (earlier := meas_of(meas.replaced)):
                netlist.meas[name] = replace(earlier, passed_over=meas.card)

    def _read_script(self) -> None:
        netlist, commands = self._netlist, self._commands
        runs = any(card.keyword == "run" for card in commands)
        if not runs and not any(card.keyword in ANALYSES for card in commands):
            # A script that runs nothing has no plot to measure, so its plain measurements are taken as dot lines.
            for meas in filter(None, (meas_of(card) for card in commands if card.keyword == "meas")):
                self._add_meas(meas)
            commands = [card for card in commands if card.keyword != "meas" or not meas_of(card)]
        useful = [card for card in self._requests if runs or card.keyword[1:] in (*KINDS, *_WITH_RESULTS)]
        self._left_out += [card for card in self._requests if card not in useful]
        dot_lines = []
        for card in useful:
            try:
                dot_lines.append(analysis_of(card, netlist.values.parameters))
            except ShemError:
                if card.keyword[1:] in KINDS:
                    raise
                self._left_out.append(card)
        reads_files = any(screening.FILE_OF_MODEL.search(card.text) for card in netlist.cards if "ile" in card.text)
        netlist.script = Script(commands, dot_lines, reads_files)
        for kind, command in netlist.script.analyses.items():
            netlist.analyses[kind] = command.analysis or command.as_analysis()
        for analysis in dot_lines:
            chosen = netlist.analyses.setdefault(analysis.kind, analysis)
            ours = chosen.card is not None and not chosen.card.script and not runs
            if ours and chosen.card and analysis.card and _numeric_arguments(chosen) != _numeric_arguments(analysis):
                netlist.doubts.append(
                    f"{analysis.card.where} asks for a second {analysis.kind} analysis, but Shem runs only that of "
                    f"{chosen.card.where}. Remove the one that you do not mean, or run both in a script."
                )

    def _note_omissions(self) -> None:
        netlist = self._netlist
        if unrun := [each.card for each in netlist.script.commands if each.left_out or each.name in _RUNS_CODE]:
            netlist.notes.append(f"Shem runs only the commands that compute, and leaves out: {_listed(unrun)}.")
        if self._left_out:
            netlist.notes.append(f"Shem leaves out: {_listed(self._left_out)}.")
        if re.fullmatch(r"(?i)[rclvi]\w*\s+\w+\s+\w+\s+(dc\s+)?[-\d{]\S*\s*", netlist.files.lines[0]):
            netlist.doubts.append(
                f"{netlist.path}, line 1 looks like an element, but SPICE takes it for the title. Put a title above it."
            )


def _in_plain_signs(card: Card) -> Card:
    text = card.text if screening.FILE_OF_MODEL.search(card.text) else plain_signs(card.text)
    return Card(text, card.file, card.pieces, card.script, card.via)


def _numeric_arguments(analysis: Analysis) -> list[object]:
    return [word if (value := number(word)) is None else value for word in analysis.arguments]
