"""A script's lines as commands and blocks, each with what it changes and the names that it reads."""

import re
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from shem.engines.spice.netlist import options
from shem.engines.spice.netlist.analyses import Analysis, with_a_step
from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.script import grammar, variables
from shem.engines.spice.script.grammar import Effect, Outside

MAX_NESTING = 32
BLOCKS = ("if", "while", "dowhile", "repeat", "foreach")
SETTERS = ("set", "setcs", "option", "options")

# They print, draw, write or load code. ngspice itself has no command for the last few, which people write all the same.
_WITHOUT_EFFECT = options.names_of(
    "print plot echo write wrdata wrs2p wrnodev hardcopy gnuplot asciiplot pyplot bltplot iplot display show "
    "showmod listing rusage version status sysinfo inventory devhelp help dump mdump mrdump cdump history getcwd "
    "where state eprint eprvcd edisplay esave snsave settype deftype remzerovec undefine trace diff cd label shell "
    "pre_shell osdi pre_osdi codemodel pre_codemodel unalias delete rehash acct nodeset ic"
)
_SET_A_VARIABLE = ("strcmp", "strstr", "strslice", "shift", "fopen", "fread")
_RESULTS = {"noise": ("onoise_total", "inoise_total"), "tf": ("transfer_function",)}
_VARIABLE = r"\{?\$&?\w+\}?"


@dataclass(frozen=True, eq=False)
class Command:
    """A command. `text` is its arguments in lower case, before their variables are expanded.

    `defines` are the vectors, and the variables as "$name", that it sets; a * stands for a part that a variable gives.
    One that Shem does not run says why it is `left_out`. One that stands for a dot line has that line's `analysis`.
    """

    card: Card
    name: str
    text: str
    effect: Effect
    defines: tuple[str, ...] = ()
    left_out: str | None = None
    analysis: Analysis | None = None

    @cached_property
    def reads(self) -> frozenset[str]:
        """Every name that it may read."""
        text = self.text
        if self.name == "meas":
            text = " ".join(text.split()[2:])
        elif self.name == "let" and not re.match(r"[^=]*[\[$]", text):
            text = text.partition("=")[2]
        return names_read(text) if self.analysis is None else frozenset()

    def as_analysis(self) -> Analysis:
        """Return the analysis that it asks for, with any variables still in its arguments."""
        words = re.sub(r"[{}]", "", " ".join(variables.split(self.text))).split()
        return Analysis(self.name, tuple(with_a_step(self.name, words)), self.card)

    def sets(self, name: str) -> bool:
        """Return whether it may set this vector or variable."""
        return self.sets_any({name})

    def sets_any(self, names: Set[str]) -> bool:
        """Return whether it may set any of these vectors or variables."""
        patterns = (each.replace("*", r"\w+").replace("$", r"\$") for each in self.defines if "*" in each)
        return not names.isdisjoint(self.defines) or any(
            re.fullmatch(each, name) for each in patterns for name in names
        )


@dataclass(frozen=True, eq=False)
class Block:
    """A condition or a loop, whose first line is the `head`."""

    head: Command
    body: tuple["Statement", ...]
    otherwise: tuple["Statement", ...] = ()


Statement = Command | Block


@lru_cache(maxsize=2**14)
def names_read(text: str) -> frozenset[str]:
    """Return the vectors, and the variables as "$name", that a text may read. Nodes are not among them."""
    used = {f"${name}" for name in re.findall(r"\$[?#]?(\w+)", text)}
    text = re.sub(r"\b[vi]\([^()$]*\)|@[\w.:]+\[\w+\]", " ", text) + " ".join(re.findall(r"\bv(\(\w+\))", text))
    return frozenset(used | set(re.findall(r"(?<![\w$])[a-z_]\w*", text)))


def commands_in(statements: Iterable[Statement]) -> Iterator[Command]:
    """Yield all the commands, and the heads of the blocks, in the order of their lines."""
    for each in statements:
        if isinstance(each, Block):
            yield each.head
            yield from commands_in((*each.body, *each.otherwise))
        else:
            yield each


def for_dot_line(analysis: Analysis) -> Command:
    """Return the command that runs the analysis of a dot line."""
    assert analysis.card is not None
    results = _RESULTS.get(analysis.kind, ())
    return Command(analysis.card, analysis.kind, " ".join(analysis.arguments), Effect.ANALYSIS, results, None, analysis)


def parsed(cards: Sequence[Card], on_run: Sequence[Command]) -> list[Statement]:
    """Return a script's statements up to its `quit`. `on_run` are the commands for which `run` stands."""
    open_blocks: list[tuple[Command | None, list[list[Statement]]]] = [(None, [[]])]
    for card in cards:
        command, (head, parts) = _command(card), open_blocks[-1]
        if command.name in BLOCKS:
            if len(open_blocks) > MAX_NESTING:
                raise card.error(f"the script's blocks nest over {MAX_NESTING} deep.")
            open_blocks.append((command, [[]]))
        elif command.name == "else" and head and head.name == "if" and len(parts) == 1 and not command.text:
            parts.append([])
        elif command.name == "end" and head:
            open_blocks.pop()
            open_blocks[-1][1][-1].append(Block(head, *map(tuple, parts)))
        elif command.name in ("quit", "exit") and not head:
            break
        elif command.name == "run":
            parts[-1] += [replace(each) for each in on_run]
        elif command.name != "end":  # of which ngspice only warns
            parts[-1].append(command)
    statements = open_blocks[0][1][0]
    if len(open_blocks) > 1 and (head := open_blocks[1][0]):  # ngspice runs none of it
        inside = commands_in(each for _, parts in open_blocks[1:] for part in parts for each in part)
        problem = f"the {head.name} of line {head.card.line} has no end"
        statements += [replace(each, left_out=problem) for each in inside if each.effect != Effect.FLOW]
    return statements


def _command(card: Card) -> Command:
    name, text = re.fullmatch(r"([^\s(]*)\s*(.*)", card.text.lower(), re.S).groups()  # type: ignore[union-attr]
    name = "meas" if name == "measure" else name
    if name.startswith(".") or name in _WITHOUT_EFFECT or (not text and name in ("let", "setplot", "setscale")):
        return Command(card, name, text, Effect.NOTHING)
    if name in ("else", "end", "run", "break", "continue", "quit", "exit", *BLOCKS):
        defines = tuple(f"${word}" for word in text.split()[:1]) if name == "foreach" else ()
        if name == "else":  # the parser takes each one that is in its place
            return Command(card, name, text, Effect.CIRCUIT, left_out="an else must stand alone, within an if")
        return Command(card, name, text, Effect.FLOW, defines, _unexpandable(text, "`\\"))
    if name.removeprefix("pre_") in (*SETTERS, "unset"):
        return _setter(card, name, text)
    if name in _SET_A_VARIABLE:
        return Command(
            card, name, text, Effect.NAMES, (f"${''.join(text.split()[:1])}",), f"Shem does not run '{name}'"
        )
    if name not in grammar.RULES:
        effect = Effect.PLOTS if name == "load" else Effect.CIRCUIT
        return Command(card, name, text, effect, left_out=f"Shem does not run '{name[:20]}'")
    command = Command(card, name, text, grammar.RULES[name].effect, _targets(name, text))
    if "$" in text:  # the grammar sees it once that is expanded
        return replace(command, left_out=_unexpandable(text, "`\\<>"))
    try:
        grammar.written(name, " ".join(variables.Variables(list).expanded(text)))
    except Outside as reason:
        return replace(command, left_out=str(reason))
    return command


def _unexpandable(text: str, signs: str) -> str | None:
    found = [sign for sign in signs if sign in re.sub(r'"[^"`$]*"', "", text)]
    return f"Shem passes no {found[0]!r} to ngspice" if found else None


def _targets(name: str, text: str) -> tuple[str, ...]:
    if grammar.RULES[name].effect != Effect.NAMES:
        return _RESULTS.get(name, ())
    words = re.sub(_VARIABLE, "*", text).replace("=", " = ").split()
    chosen = {"meas": words[1:2], "unlet": words, "reshape": words, "transpose": words}.get(name, words[:1])
    names = (re.split(r"[\[(]", word)[0].rpartition(".")[2] for word in chosen)
    return tuple(each for each in names if re.fullmatch(r"[\w*]+", each))


def _setter(card: Card, name: str, text: str) -> Command:
    names = [re.sub(_VARIABLE, "*", each) for each, _ in variables.settings(variables.split(text))]
    names = [each for each in names if re.fullmatch(r"[\w*]+", each)]
    left_out, effect = _unexpandable(text, "`\\<>"), Effect.NAMES
    for each in names:
        if options.UNSUPPORTED_VARIABLES.fullmatch(each) or (name == "unset" and each in options.SOLVER_OPTIONS):
            return Command(card, name, text, Effect.CIRCUIT, left_out=f"Shem does not change '{each}' in this way")
        if each in options.SOLVER_OPTIONS or each in options.CIRCUIT_VARIABLES or each == "*":
            effect = Effect.CIRCUIT
        elif effect == Effect.NAMES and (each in options.COMPUTING_VARIABLES or each == "curplot"):
            effect = Effect.PLOTS if each == "curplot" else Effect.SETTINGS
    if name.startswith("pre_") and effect == Effect.CIRCUIT:
        left_out = f"Shem does not run '{name}'. Write it as an .options line"
    return Command(card, name.removeprefix("pre_"), text, effect, tuple(f"${each}" for each in names), left_out)
