"""A netlist's script, and the part of it that some results need."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from shem.engines.spice.netlist.analyses import KINDS, Analysis
from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.script.grammar import ANALYSES, Effect
from shem.engines.spice.script.statements import Block, Command, Statement, commands_in, for_dot_line, parsed

_NAMES_A_PLOT = re.compile(rf"\b({'|'.join((*ANALYSES, 'all', 'unknown'))})\d*\.|\$(curplot|plots)|\}}\.")
_COUNTS_POINTS = re.compile(r"(?<!\s)\[(?!\w+\])|\[\d|\b(length|mean|avg|stddev|vecd|m3avg|fft|sortorder)\b")
_RANDOM = re.compile(r"\b(sgauss|sunif|rnd|poisson|exponential)\s*\(")
_DEVICE_QUANTITY = re.compile(r"@[\w.:]+\[\w+\]")


@dataclass(frozen=True)
class Program:
    """What a chip runs of a script: the `statements` that give some `results`, and the first plot of some `kinds`."""

    statements: tuple[Statement, ...]
    results: frozenset[str]
    kinds: frozenset[str]

    @cached_property
    def commands(self) -> list[Command]:
        return list(commands_in(self.statements))

    @cached_property
    def counts_points(self) -> bool:
        """Whether a result may depend on the number of points in a sweep, so that the sweep cannot be made finer."""
        indexed = (re.sub(r"\[([a-z]\w*)\]", r"[0\1]", _DEVICE_QUANTITY.sub("", each.text)) for each in self.commands)
        return any(map(_COUNTS_POINTS.search, indexed))


class Script:
    """All the control blocks of a netlist, and the analyses of its `dot_lines` that go with them.

    The commands before the first analysis are the `prelude`. They make the circuit that Shem's own analyses see.
    `reads_files` is whether a model reads a table, which a `shell` command could write.
    """

    def __init__(self, cards: Sequence[Card], dot_lines: Sequence[Analysis], reads_files: bool = False) -> None:
        on_run = [for_dot_line(each) for kind in ANALYSES for each in reversed(dot_lines) if each.kind == kind]
        statements = parsed(cards, on_run)
        self._shell_matters = reads_files
        with_analyses = [place for place, each in enumerate(statements) if _analyses([each])]
        self._first = with_analyses[0] if with_analyses else len(statements)
        self.prelude = list(commands_in(statements[: self._first]))
        self.late_changes = [each for each in commands_in(statements[self._first :]) if each.effect == Effect.CIRCUIT]
        # As in ngspice's batch mode, a dot line that the script has not run sees the circuit as the script leaves it.
        for analysis in dot_lines:
            unrun = all(each.name != analysis.kind for each in _analyses(statements))
            if unrun and (self.late_changes or analysis.kind not in KINDS):
                statements.append(for_dot_line(analysis))
        self._statements = statements
        self._within = [list(commands_in([each])) for each in statements]
        self.commands = [command for commands in self._within for command in commands]
        self._programs: dict[tuple[frozenset[str], ...], Program] = {}
        self._computed_by: dict[str, set[str]] = {}

    @cached_property
    def analyses(self) -> dict[str, Command]:
        """The first analysis of each kind."""
        found: dict[str, Command] = {}
        for each in _analyses(self._statements):
            found.setdefault(each.name, each)
        return found

    def stands_alone(self, kind: str) -> bool:
        """Return whether the first analysis of this kind gives the same with only the prelude before it."""
        first = self.analyses[kind]
        changed = any(self.commands.index(each) < self.commands.index(first) for each in self.late_changes)
        return first in self._statements and "$" not in first.text and not changed and not first.left_out

    def repeats(self, kind: str) -> Command | None:
        """Return a command by which an analysis of this kind may run again with another outcome."""
        first, *others = (each for each in _analyses(self._statements) if each.name == kind)
        if first not in self._statements and (self.late_changes or "$" in first.text):
            return first
        return next((each for each in others if self.late_changes or each.text.split() != first.text.split()), None)

    @cached_property
    def results(self) -> list[str]:
        """The vectors that it computes, but for those whose names it makes from variables."""
        return list(dict.fromkeys(name for each in self._computing for name in each.defines if "*" not in name))

    @cached_property
    def _computing(self) -> list[Command]:
        computing = (each for each in self.commands if each.name in ("let", "meas", "compose", *ANALYSES))
        return [each for each in computing if any(name.strip("*") for name in each.defines)]

    def computes(self, name: str, by: Collection[str] = ()) -> bool:
        """Return whether any command, or any of those `by` these names, computes this result."""
        if name not in self._computed_by:  # each chip asks
            self._computed_by[name] = {each.name for each in self._computing if each.sets(name)}
        return any(not by or each in by for each in self._computed_by[name])

    @cached_property
    def draws(self) -> Card | None:
        """A line that calls one of the interpreter's random functions."""
        calling = (each for each in self.commands if each.effect != Effect.NOTHING and _RANDOM.search(each.text))
        return next((each.card for each in calling), None)

    @cached_property
    def quantities(self) -> set[str]:
        """The quantities of devices that it reads, such as @m1[gm]."""
        reading = (each for each in self.commands if each.name in ("let", "meas"))
        return {name for each in reading for name in _DEVICE_QUANTITY.findall(each.text)}

    def loops(self) -> list[list[Command]]:
        """Return the commands of each outermost loop."""
        blocks = (
            commands for each, commands in zip(self._statements, self._within, strict=True) if each != commands[0]
        )
        return [
            commands
            for commands in blocks
            if any(each.name != "if" and each.effect == Effect.FLOW for each in commands)
        ]

    def program(self, results: Iterable[str] = (), kinds: Iterable[str] = (), measured: Iterable[str] = ()) -> Program:
        """Return the part that is needed, or refuse a line that Shem leaves out and on which that part may depend.

        It gives the `results`, the first plot of each of the `kinds`, and all that .meas lines have `measured`.
        """
        key = (frozenset(results), frozenset(kinds) & frozenset(self.analyses), frozenset(measured))
        if key not in self._programs:
            self._programs[key] = self._sliced(*key)
        return self._programs[key]

    def _sliced(self, results: frozenset[str], kinds: frozenset[str], measured: frozenset[str]) -> Program:
        goals = {each for each in self._computing if each.sets_any(results)}
        goals |= {self.analyses[kind] for kind in kinds}
        goals |= {each for each in _analyses(self._statements) if each.name in measured}
        end = max([self._first, *(place + 1 for place, each in enumerate(self._within) if goals.intersection(each))])
        statements = self._statements[:end]
        kept = self._needed(statements, goals)
        statements = _without_idle_analyses(_only(statements, kept), goals)
        program = Program(tuple(statements), results, kinds)
        for command in program.commands:
            if reason := command.left_out or (command.effect == Effect.NOTHING and "Shem starts no programs"):
                wanted = f"'{min(results)}'" if len(results) == 1 else "the results"
                raise command.card.error(
                    f"{wanted} may depend on this line ({command.card.text[:60]}), but {reason}. Remove the line, or "
                    "write it with the commands that only compute."
                )
        return program

    def _needed(self, statements: Sequence[Statement], goals: set[Command]) -> set[Command]:
        """Return the goals and all on which they may depend. Names are followed without regard to their order."""
        commands = list(commands_in(statements))
        kept = goals | {each for each in commands if self._always_needed(each)}
        while True:
            heads = {each for each in commands_in(_only(statements, kept)) if each.effect == Effect.FLOW}
            read = {name for each in kept | heads for name in each.reads}
            # Where a variable gives a part of a name, any vector may be meant.
            computed = any(re.search(r"\w\{?\$|\$\w+\}\w", each.text) for each in kept | heads)
            more = {
                each
                for each in commands
                if each.effect == Effect.NAMES
                and (computed or "*" in each.defines or not each.defines or each.sets_any(read))
            }
            if any(each.effect == Effect.NAMES and each.defines[:1] and each.defines[0][0] != "$" for each in kept):
                more |= {each for each in commands if each.effect == Effect.PLOTS}
            if more | heads <= kept:
                return kept
            kept |= more | heads

    def _always_needed(self, command: Command) -> bool:
        if command.name == "setseed":  # each chip has a seed of its own, unless the script is to repeat its numbers
            return self.draws is not None
        if command.name in ("shell", "pre_shell"):
            return self._shell_matters
        if command.name == "save":
            return "$" in command.text or not self.quantities.isdisjoint(_DEVICE_QUANTITY.findall(command.text))
        if command.name == "destroy":
            return True
        return command.effect in (Effect.CIRCUIT, Effect.SETTINGS, Effect.ANALYSIS) or command.name in ("quit", "exit")


def _analyses(statements: Iterable[Statement]) -> list[Command]:
    return [each for each in commands_in(statements) if each.effect == Effect.ANALYSIS]


def _only(statements: Iterable[Statement], kept: set[Command]) -> list[Statement]:
    """Return the statements with only the commands that are `kept`, and the blocks and jumps that surround them."""

    def inside(part: Iterable[Statement]) -> tuple[Statement, ...]:
        part = list(part)
        jumps = {each for each in commands_in(part) if each.name in ("break", "continue")}
        return tuple(_only(part, kept | jumps))

    found: list[Statement] = []
    for each in statements:
        if not isinstance(each, Block):
            found += [each] if each in kept else []
        elif not kept.isdisjoint(commands_in((*each.body, *each.otherwise))):
            found.append(replace(each, body=inside(each.body), otherwise=inside(each.otherwise)))
    return found


def _without_idle_analyses(statements: list[Statement], goals: set[Command]) -> list[Statement]:
    """Remove each analysis whose plot nothing reads before the next, unless a later command names plots."""
    found: list[Statement] = []
    read = named = False
    for each in reversed(statements):
        if isinstance(each, Command) and each.effect == Effect.ANALYSIS:
            if not (read or named or each in goals):
                continue
            read = False
        found.append(each)
        for command in commands_in([each]):
            named |= command.effect == Effect.PLOTS or bool(_NAMES_A_PLOT.search(command.text))
            is_setting = command.name in ("set", "setcs", "option", "options", "reset", "save", *ANALYSES)
            read |= "$" in command.text or not (
                is_setting
                or (re.fullmatch(r".*[= ][-+]?[\d.][\w.+-]*", command.text) and command.effect == Effect.CIRCUIT)
            )
    return found[::-1]
