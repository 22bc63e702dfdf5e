"""An ngspice process that has read one deck, and simulates one chip of it after another."""

import math
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from shem.engines.spice import refinement
from shem.engines.spice.netlist.analyses import Analysis
from shem.engines.spice.netlist.deck import NEXT_DRAW, Deck
from shem.engines.spice.netlist.syntax import number
from shem.engines.spice.ngspice import messages
from shem.engines.spice.ngspice.process import NoAnswer, Process
from shem.engines.spice.ngspice.rawfile import plot_of
from shem.engines.spice.simulator import Failure, Fault, Plot
from shem.errors import ShemError

_SETTINGS = ["set num_threads=1", "set numdgt=16", "set filetype=binary", "set norefvalue", "set nomoremode"]
_SETTINGS += ["set no_mem_check"]  # or ngspice 46 reads /proc at each time point, which can take half of its time
# After an error in an expression, ngspice asks whether to run anyway. This line is "no", and otherwise does nothing.
_NO, _DEFINE_NO = "n", "alias n echo"
_UNREAD = re.compile(r"(?im)^\s*(?:error on line|simulation interrupted due|error: (?:circuit not|there aren't))")
_RESULT = re.compile(r"(?m)^(\S+?)\s*=\s*([-+]?\d\S*)")
_NEXT = "shem_next"
_SCALES = {"t": "temp-sweep", "i": "i-sweep", "r": "res-sweep"}
_MOST_POINTS = 10**6
_LEAST_GROWTH = 16 * 2**20
_CHIPS_BETWEEN_MEMORY_CHECKS = 16


class Worker:
    """ngspice as a `Simulator`. Commands wait for the next analysis, so that each analysis costs one exchange.

    A script leaves in `undo` the commands that remove its traces, and sets `reads_again` if only the deck's text can
    restore its .params. While it `keeps_points`, refinement leaves the sweeps as they are.
    """

    def __init__(self, deck: Deck, folder: Path, number: int, cancelled: threading.Event) -> None:
        self.deck, self._process = deck, Process(folder, cancelled)
        self._raw = folder / f"worker_{number}.raw"
        self._values: dict[str, float] = {}
        self._queued: list[str] = []
        self._chips = self._first_memory = self.level = 0
        self._seed, self._noisy, self._untouched = 1, True, False
        self._ac_sources: Sequence[str] | None = None  # None while they are the netlist's own
        self._limit: Callable[[], float] = lambda: math.inf
        self._measures_sweeps = any(
            each.name == "meas" and each.text[:2] == "dc" for each in deck.netlist.script.commands
        )
        self.undo: dict[str, None] = {}
        self.fouriers = 0  # how often the process has run `fourier`, which numbers its vectors by that
        self.reads_again = self.keeps_points = False
        self.spent = 0.0
        self.output = ""
        self.results: dict[str, float] = {}

    def load(self, values: Sequence[float], seed: int, limit: float) -> None:
        """Read the deck as its first chip has it: ngspice keeps no deck that it cannot build."""
        dialect = [f"set ngbehavior={self.deck.netlist.dialect}"] if self.deck.netlist.dialect else []
        self._limit, self._values = lambda: limit, dict(zip(self.deck.variables, map(float, values), strict=True))
        self._ask([*_SETTINGS, _DEFINE_NO, *dialect])
        for position, path in enumerate(self.deck.compiled_models):
            link = self._raw.with_suffix(f".{position}.osdi")  # since its own name may hold any sign
            link.symlink_to(path)
            if problem := messages.of_compiled_model(self._ask([f"osdi ./{link.name}"])):
                raise ShemError(f"ngspice cannot load {path}: {problem}")
        self.output = ""  # without its banner
        self._ask([f"setseed {seed}", *self._reading()])
        self._untouched = not self.deck.seeded and not self.deck.netlist.randomness.sources

    def _reading(self) -> list[str]:
        path = self._raw.with_suffix(".cir")
        path.write_bytes(self.deck.text(list(self._values.values())))
        self.reads_again = False
        return [f"source {path.name}", _NO]

    def begin(self, values: Sequence[float], seed: int, limit: Callable[[], float], *, noisy: bool = True) -> None:
        """Queue the commands that make a chip."""
        self._limit, self.spent, self.output = limit, 0.0, ""
        self._chips, self.level, self._seed, self._noisy = self._chips + 1, 0, seed, noisy
        wanted = dict(zip(self._values, map(float, values), strict=True))
        changes = [
            f"alterparam {variable}={value!r}" for variable, value in wanted.items() if value != self._values[variable]
        ]
        self._values, self._untouched = wanted, self._untouched and not changes
        if self._queued:  # the last chip never sent its values
            self._queued, self.reads_again = [], True
        self._queued = [] if self.reads_again else changes
        self.restart()

    def restart(self) -> None:
        """Begin the present chip again. Building the circuit anew also makes the draws of a seeded deck."""
        self._queued += ["destroy all", *self.undo, "unset notrnoise" if self._noisy else "set notrnoise"]
        self._queued += [f"setseed {self._seed}"]
        if self.reads_again:
            self._queued += ["remcirc", *self._reading(), *self._tolerances()]
        elif not self._untouched:
            self._queued += self.resetting()
        self._queued += [f"print const.{NEXT_DRAW}"] if NEXT_DRAW in self.deck.constants.values() else []
        self.results, self.undo, self._ac_sources = {}, {}, None
        self.keeps_points = self._untouched = False

    def resetting(self) -> list[str]:
        """Return the commands that build the circuit anew, as the same chip."""
        again = [f"setseed {self._seed}"] if self.deck.seeded else []
        return [*again, "reset", _NO, *self._tolerances()]

    def _tolerances(self) -> list[str]:
        options = refinement.tolerances(self.deck.netlist.cards, self.level) if self.level else {}
        return [f"option {name}={value!r}" for name, value in options.items()]

    def refine(self, level: int) -> None:
        self.level = level
        self._queued += self._tolerances()

    def noise(self, nodes: Sequence[str], source: str, sweep: Sequence[str]) -> Plot:
        # ngspice wants a source with an AC value, even of 0, and keeps no spectrum that is not saved.
        self._queued += [f"alter {source} acmag = @{source}[acmag]", "save all"]
        analysis = Analysis("noise", (f"v({','.join(nodes)})", source, *sweep))
        # Over more than one frequency, a plot of the totals follows that of the spectrum.
        return self._written(analysis, [] if sweep[-2] == sweep[-1] else ["setplot previous"])

    def set_ac_stimulus(self, sources: Sequence[str]) -> None:
        if self._ac_sources is None:
            self._ac_sources = self.deck.netlist.ac_sources
        self._queued += [f"alter {name} acmag=0" for name in self._ac_sources]
        self._queued += [f"alter {name} {value}" for name in sources for value in ("acmag=1", "acphase=0")]
        self._ac_sources = sources

    def check_meas(self, name: str) -> None:
        messages.check_meas(self.deck, self.output, name)

    def execute(self, groups: Sequence[Sequence[str]]) -> list[str]:
        """Run some groups of commands now, and return what each group prints."""
        output = self._ask([line for group in groups for line in (f"echo {_NEXT}", *group)], measuring=False)
        _, *outputs = output.split(f"{_NEXT}\n")
        if len(outputs) != len(groups):
            raise Failure(Fault.CRASHED, output, deck=self.deck)
        return outputs

    def run(self, analysis: Analysis) -> None:
        self._analyse(analysis, [])

    def plot(self, analysis: Analysis, without: Iterable[str] = ()) -> Plot:
        return self._written(analysis, [f"unlet {name}" for name in without])

    def _written(self, analysis: Analysis, before: list[str]) -> Plot:
        self._raw.unlink(missing_ok=True)
        self._analyse(analysis, [*before, "remzerovec", f"write {self._raw.name}"])
        plot = plot_of(self._raw.read_bytes(), analysis.kind) if self._raw.exists() else None
        if plot is None:
            raise Failure(Fault.UNCONVERGED, f"{self.output}\nError: the analysis gave no results", analysis, self.deck)
        return plot

    def _analyse(self, analysis: Analysis, then: list[str]) -> None:
        constants, words = self.deck.constants, list(analysis.arguments)
        if wanted := [constants[word] for word in words if word in constants]:
            self._ask([f"print const.{name}" for name in wanted])
            words = [repr(self.results.get(constants[word], 0.0)) if word in constants else word for word in words]
        # Shem's own analyses are asked for as finely as they are needed.
        if self.level and analysis.card and (analysis.kind == "tran" or not self.keeps_points):
            words = refinement.finer(analysis.kind, words, self.level)
        for meas in self.deck.meas:
            if meas.kind == analysis.kind:
                self.results.pop(meas.name, None)
        before, after = self._lending_a_scale(words) if analysis.kind == "dc" else ([], [])
        commands = ["unset sim_status", " ".join([analysis.kind, *words]), "echo shem_status $sim_status"]
        if "shem_status 0\n" not in self._ask([*before, *commands, *then, *after], analysis):
            raise Failure(Fault.UNCONVERGED, self.output, analysis, self.deck)

    def _lending_a_scale(self, sweep: list[str]) -> tuple[list[str], list[str]]:
        """Return the commands around a DC sweep that give it the vector v-sweep, even if it sweeps no voltage.

        ngspice 39 takes no max, avg or rms without that. A .meas line is evaluated before anything can be added to
        the plot, and so finds the vector among the constants.
        """
        scale = _SCALES.get(sweep[0][:1]) if sweep else None
        copying = [f'let v-sweep="{scale}"'] if scale and self._measures_sweeps else []
        start, stop, step = (number(word) for word in sweep[1:]) if len(sweep) == 4 else (None, None, None)
        if not scale or "dc" not in self.deck.measured or start is None or stop is None or not step:
            return [], copying
        count = int(min(abs((stop - start) / step), _MOST_POINTS)) + 3
        returning = ["set shem_plot=$curplot", "setplot const", "unlet v-sweep", "setplot $shem_plot"]
        return ["setplot const", f"let v-sweep={start!r}+({step!r})*vector({count})"], [*returning, *copying]

    def _ask(self, commands: list[str], analysis: Analysis | None = None, measuring: bool = True) -> str:
        if not measuring and self._queued and NEXT_DRAW in self.deck.constants.values():
            self._ask([])
        commands, self._queued = self._queued + commands, []
        try:
            output, spent = self._process.ask(commands, lambda: self._limit() - self.spent)
        except NoAnswer as silence:
            said_why = "fatal error in ngspice" in silence.output
            fault = Fault.HUNG if silence.hung else Fault.REFUSED if said_why else Fault.CRASHED
            raise Failure(fault, self.output + silence.output, analysis, self.deck) from None
        self.spent += spent
        if "rror" in output and _UNREAD.search(output):
            raise Failure(Fault.REFUSED, self.output + output, deck=self.deck)
        if not measuring:  # the script reads its own errors
            self.output += "".join(re.findall(r"(?im)^warning:.*\n", output))
            return output
        self.output += output
        self.results |= {name.removeprefix("const."): _number(text) for name, text in _RESULT.findall(output)}
        if "no such vector" in output:
            for meas in self.deck.meas:
                if messages.unknown_vectors(self.deck, self.output, meas.name):
                    self.results.pop(meas.name, None)
        return output

    def close(self) -> None:
        self._process.close()
        self._raw.unlink(missing_ok=True)
        self._raw.with_suffix(".cir").unlink(missing_ok=True)

    def is_bloated(self) -> bool:
        """Return whether it has grown by half, since ngspice leaks some memory with each chip."""
        if self._chips % _CHIPS_BETWEEN_MEMORY_CHECKS != 1:
            return False
        memory = self._process.memory()
        self._first_memory = self._first_memory or memory
        return memory - self._first_memory > max(_LEAST_GROWTH, self._first_memory / 2)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
