"""Run a script's program on one chip: Shem follows its loops and variables, and ngspice does its arithmetic."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from shem.engines.spice import refinement
from shem.engines.spice.netlist import options
from shem.engines.spice.netlist.analyses import Analysis, levels_in, with_a_step
from shem.engines.spice.netlist.syntax import number
from shem.engines.spice.ngspice import messages
from shem.engines.spice.ngspice.worker import Worker
from shem.engines.spice.script import grammar, variables
from shem.engines.spice.script.grammar import Effect, Outside
from shem.engines.spice.script.program import Program
from shem.engines.spice.script.statements import SETTERS, Block, Command, Statement, commands_in, names_read
from shem.engines.spice.simulator import Failure, Fault, Plot
from shem.errors import ShemError

MAX_PASSES = 20_000  # of all loops together, on one chip

_MOST_WAITING = 64
_CONSTANTS = {"yes": "1", "true": "1", "no": "0", "false": "0", "pi": repr(math.pi), "e": repr(math.e), "i": "(0,1)"}
_CONSTANTS |= {"c": "299792458", "kelvin": "-273.15", "echarge": "1.6021766208e-19", "boltz": "1.38064852e-23"}
_CONSTANTS |= {"planck": "6.62607004e-34"}
_FAILED = re.compile(r"(?im)^\s*(?:pp)?error|failed!|cannot be|must fit|no such command")
_ON_THIS_CHIP = re.compile(r"out of (?:interval|range)")
_ON_ANY_CHIP = re.compile(r"no such|not available|syntax|Cannot evaluate")
_HARMONICS = re.compile(r"(?:(?<=\bfourier)|(?<=\bthd))\d+(?=\d\b)")  # the number of the call, as in fourier11
_PRINTED = re.compile(r"(?m)^length\(.*\) = (\S+)\s+mean\(.*\) = ([^\s,]+)(?:,\s*(\S+))?")


@dataclass
class Computed:
    """What a program gave. A result is a number, NaN if it is missing on this chip, or the error that it is."""

    results: dict[str, float | ShemError] = field(default_factory=dict)
    plots: dict[str, Plot] = field(default_factory=dict)
    analysed: set[str] = field(default_factory=set)
    doubts: list[str] = field(default_factory=list)
    changed: bool = False  # whether the circuit is no longer as the prelude left it


class _Jump(Exception):
    """`break` or `continue` leaves so many loops, and `quit` all."""

    def __init__(self, name: str, loops: float) -> None:
        self.name, self.loops = name, loops


class _Lost(Exception):
    """The script cannot go on, since a value that steers it is missing on this chip."""


def run(worker: Worker, program: Program) -> Computed:
    """Run a program on the worker's present chip."""
    return _Run(worker, program).finish() if program.statements else Computed()


class _Run:
    """One run of a program. Commands wait until an answer is needed, and their output is then read in order."""

    def __init__(self, worker: Worker, program: Program) -> None:
        self._worker, self._program, self._script = worker, program, worker.deck.netlist.script
        self._computed, self._variables = Computed(), variables.Variables(self._ask)
        self._waiting: list[tuple[Command, list[str]]] = []
        self._faults: dict[str, ShemError | None] = {}  # of the vectors that have no value; None if only missing
        self._by_let: set[str] = set()  # those whose value a `let` gave, so that it may serve where a `meas` fails
        self._ever_missing: set[str] = set()
        self._passes, self._earlier_fouriers = 0, worker.fouriers

    def finish(self) -> Computed:
        statements = self._program.statements
        for place, statement in enumerate(statements):
            try:
                self._run([statement])
            except _Jump as jump:
                if jump.loops == math.inf:
                    break
            except _Lost as lost:
                self._flush()
                later = list(commands_in(statements[place:]))
                lost_results = (name for name in self._program.results if any(each.sets(name) for each in later))
                self._computed.results |= dict.fromkeys(lost_results, math.nan)
                if self._program.kinds - self._computed.analysed:
                    raise Failure(
                        Fault.UNCONVERGED, f"Error: the script needs {lost}, which is missing", deck=self._worker.deck
                    ) from None
                break
        self._flush()
        return self._computed

    def _run(self, statements: Iterable[Statement]) -> None:
        for statement in statements:
            command = statement.head if isinstance(statement, Block) else statement
            try:
                if isinstance(statement, Block):
                    self._block(statement)
                else:
                    self._command(command)
            except Outside as reason:
                raise command.card.error(f"the script cannot go on ({command.card.text[:60]}), as {reason}.") from None

    def _block(self, block: Block) -> None:
        head = block.head
        if head.name == "if":
            self._run(block.body if self._holds(head) else block.otherwise)
            return
        for _ in self._turns(head):
            self._passes += 1
            if self._passes > MAX_PASSES:
                raise Outside(f"its loops have passed the limit of {MAX_PASSES:,} turns for one chip")
            try:
                self._run(block.body)
            except _Jump as jump:
                if jump.loops > 1:
                    raise _Jump(jump.name, jump.loops - 1) from None
                if jump.name == "break":
                    break

    def _turns(self, head: Command) -> Iterable[None]:
        if head.name == "foreach":
            name, *words = self._variables.expanded(head.text) or [""]
            for word in words:
                self._variables.values[name] = [word]
                yield
        elif head.name == "repeat":
            count = number("".join(self._variables.expanded(head.text)) or "1e9")
            if count is None:
                raise Outside("repeat needs a number")
            yield from (None for _ in range(int(min(count, MAX_PASSES + 1))))
        else:
            if head.name == "dowhile":
                yield
            while self._holds(head):
                yield

    def _holds(self, head: Command) -> bool:
        """Return whether a condition is true of any element. As in ngspice, one without a value is false."""
        test = grammar.condition(" ".join(self._variables.expanded(head.text)))
        output = self._flush([f"let shem_test=vecmax(mag({test}))", _printing("shem_test"), "unlet shem_test"])
        fault = self._fault_in(names_read(test))
        if isinstance(fault, ShemError):
            raise fault
        if _FAILED.search(output) and not fault:
            self._computed.doubts.append(f"{self._explained(head, output)} So the condition counts as false.")
        found = _PRINTED.search(output)
        return bool(found and float(found[2]))

    def _ask(self, reference: str) -> list[str]:
        output = self._flush([f"echo shem_words ${reference}"])
        fault = self._fault_in(names_read(reference))
        if isinstance(fault, ShemError):
            raise fault
        if fault:
            raise _Lost(reference.lstrip("&"))
        if _FAILED.search(output):
            raise Outside(f"ngspice has no value for ${reference}")
        return output.partition("shem_words")[2].lower().split()

    def _command(self, command: Command) -> None:
        name = command.name
        if command.analysis is not None:
            self._analyse(command, command.analysis)
            return
        words = self._variables.expanded(command.text)
        if command.effect == Effect.FLOW:
            loops = number("".join(words[:1]) or "1") or 1
            raise _Jump(name, math.inf if name in ("quit", "exit") else loops)
        self._computed.changed |= command in self._script.late_changes
        if name in (*SETTERS, "unset"):
            self._queue(
                command, [line for setting in variables.settings(words) for line in self._set(command, *setting)]
            )
            return
        line = grammar.written(name, " ".join(words))
        if command.effect == Effect.ANALYSIS:
            arguments = line.split()[1:]
            if not any("{" in word for word in with_a_step(name, arguments)):  # a script computes nothing in braces
                arguments = with_a_step(name, arguments)
            self._analyse(command, Analysis(name, tuple(arguments), command.card))
        else:
            self._queue(command, self._lines(name, line))

    def _lines(self, name: str, line: str) -> list[str]:
        """Return what ngspice is told for a command, and note how to undo that before the next chip."""
        worker, words = self._worker, line.split()
        if name == "reset":
            return worker.resetting()
        if name == "save":
            return [f"save all {each}" for each in words[1:] if each in self._script.quantities]
        if name == "alterparam":
            worker.reads_again = True
            copies = worker.deck.copies.get(words[1], words[1:2]) if len(words) == 3 else [""]
            return [f"alterparam {copy} {words[-1]}" for copy in copies]
        if name in ("let", "meas", "compose", "cross"):
            target = _target(line)
            vector = target.rpartition(".")[2]
            worker.undo[f"let {vector}={_CONSTANTS[vector]}" if vector in _CONSTANTS else f"unlet {vector}"] = None
            return [line, _printing(target)] if vector in self._program.results else [line]
        return [line]

    def _set(self, command: Command, name: str, words: list[str] | None) -> list[str]:
        """Set a variable, and return what ngspice must be told of that."""
        of_solver = name in options.SOLVER_OPTIONS
        passed_on = name in options.CIRCUIT_VARIABLES or name in options.COMPUTING_VARIABLES
        if command.name == "unset":
            self._variables.values.pop(name, None)
            return [f"unset {name}"] if passed_on else []
        self._variables.values[name] = ["true"] if words is None else words
        if name == "curplot":
            return [grammar.written("setplot", " ".join(words or ()))]
        if not (of_solver or passed_on) or (name == "temp" and self._worker.deck.sets_temperature(command)):
            return []
        value = " ".join(words or ())
        if not re.fullmatch(r"[\w.+-]{0,40}", value, re.ASCII):
            raise Outside(f"'{name}' needs a plain value")
        if self._worker.level and (tolerance := number(value)):
            value = f"{refinement.tightened(name, tolerance, self._worker.level):g}"
        if passed_on:  # to unset one of the solver's options crashes ngspice
            self._worker.undo[f"unset {name}"] = None
        return [f"set {name}={value}" if value else f"set {name}"]

    def _analyse(self, command: Command, analysis: Analysis) -> None:
        worker, computed, kind = self._worker, self._computed, analysis.kind
        self._flush()
        worker.keeps_points = self._program.counts_points
        if kind in self._program.kinds and kind not in computed.analysed and kind != "ac":
            computed.plots[kind] = worker.plot(analysis)
        else:
            worker.run(analysis)
        computed.analysed.add(kind)
        self._variables.values["sim_status"] = ["0"]
        for name in self._program.results.intersection(command.defines):
            if _PRINTED.search(output := self._flush([_printing(name)])):
                computed.results[name] = _value(command, name, output)

    def _queue(self, command: Command, lines: list[str]) -> None:
        self._waiting += [(command, lines)] if lines else []
        if len(self._waiting) >= _MOST_WAITING:
            self._flush()

    def _flush(self, question: list[str] | None = None) -> str:
        """Send the waiting commands, read what became of them, and return the answer to a last `question`."""
        waiting, self._waiting = self._waiting, []
        if not waiting and not question:
            return ""
        groups = [*(lines for _, lines in waiting), question or []]
        if earlier := self._earlier_fouriers:
            groups = [[_HARMONICS.sub(lambda n: str(int(n[0]) + earlier), line) for line in each] for each in groups]
        *outputs, answer = self._worker.execute(groups)
        for (command, lines), output in zip(waiting, outputs, strict=True):
            self._worker.fouriers += command.name == "fourier" and "Fourier analysis" in output
            if command.name in ("let", "meas", "compose"):
                self._assigned(command, lines[0], output)
            elif command.effect == Effect.CIRCUIT and (fault := self._fault_in(names_read(lines[0].partition("=")[2]))):
                if isinstance(fault, ShemError):
                    raise fault
                raise Failure(
                    Fault.UNCONVERGED,
                    f"Error: a value is missing that this needs: {command.card.text}",
                    deck=self._worker.deck,
                )
            elif command.name != "reset" and _FAILED.search(output):
                self._computed.doubts.append(f"{self._explained(command, output)} So the line has no effect.")
        return answer

    def _fault_in(self, names: Iterable[str]) -> ShemError | bool:
        """Return the error of any of these vectors, or else whether any is missing."""
        faults = [self._faults[name] for name in sorted(names) if name in self._faults]
        return next(filter(None, faults), bool(faults))

    def _assigned(self, command: Command, line: str, output: str) -> None:
        """Record what became of a vector. One that is made from a missing one is missing, whatever ngspice gives."""
        name = _target(line).rpartition(".")[2]
        own_output = re.split(r"(?m)^length\(", output)[0]
        reads = names_read(
            line.partition("=")[2] if command.name == "let" else line.split(maxsplit=2 + (command.name == "meas"))[-1]
        )
        fault = self._fault_in(reads | ({name} if re.match(r"let [^=]*\[", line) else set()))
        for level in levels_in(line, names=True) if command.name == "meas" else ():
            if level not in _CONSTANTS and not self._worker.deck.netlist.has_vector(level):
                fault = command.card.error(f"'{name}' is measured against {level}, but there is no such vector.")
        failed = bool(_FAILED.search(own_output))
        if failed and not fault:
            absent = set(re.findall(r"vector (?:as )?(\w+)\.?(?: is not|$)", own_output, re.M)) - {name}
            fault = bool(absent & self._ever_missing) or self._mistake(command, line, own_output) or True
            if fault is True and command.name == "meas" and name in self._by_let and not absent:
                self._ever_missing.add(name)
                fault = False  # the script has given it a value for this case
        elif not fault:
            (self._by_let.add if command.name == "let" else self._by_let.discard)(name)
        self._faults.pop(name, None)
        if fault:
            self._faults[name] = None if fault is True else fault
            self._ever_missing |= {name} if fault is True else set()
        if name in self._program.results:
            self._computed.results[name] = math.nan if fault is True else fault or _value(command, name, output)

    def _mistake(self, command: Command, line: str, output: str) -> ShemError | None:
        """Return the error of a command that would fail on any chip, and not only on this one."""
        output = re.sub(rf"(?m)^Warning from checkvalid: vector {re.escape(_target(line))} .*", "", output)
        wrong = _ON_ANY_CHIP.search(output) or not _ON_THIS_CHIP.search(output)
        return ShemError(self._explained(command, output)) if wrong else None

    def _explained(self, command: Command, output: str) -> str:
        return messages.of_command(command.card, output)


def _target(line: str) -> str:
    words = line.split()
    return words[2] if words[0] == "meas" else re.split(r"[\[=]", words[1])[0]


def _printing(vector: str) -> str:
    """Return the command that prints a vector's length and, if that is 1, its value in full."""
    return f"print length({vector}) mean({vector})"


def _value(command: Command, name: str, output: str) -> float | ShemError:
    if not (found := _PRINTED.search(output)):
        return math.nan
    if (length := float(found[1])) != 1:
        advice = f"Pick one with meas or an index, or take vecmax({name}) or mean({name})."
        return command.card.error(f"'{name}' holds {length:.0f} numbers, and a result is one. {advice}")
    if found[3] and float(found[3]):
        return command.card.error(f"'{name}' is complex, and a result is real. Take its mag, real or ph.")
    return float(found[2])
