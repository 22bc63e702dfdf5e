"""An ngspice process that has read one deck, and simulates one chip of it after another."""

import math
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from shem.engines.spice import refinement
from shem.engines.spice.netlist.analyses import Analysis
from shem.engines.spice.netlist.deck import Deck
from shem.engines.spice.ngspice import messages
from shem.engines.spice.ngspice.process import NoAnswer, Process
from shem.engines.spice.ngspice.rawfile import plot_of
from shem.engines.spice.simulator import Failure, Fault, Plot

_SETTINGS = ("set num_threads=1", "set numdgt=16", "set filetype=binary", "set norefvalue", "set nomoremode")
# After an error in an expression, ngspice asks whether to run anyway. This line is "no", and otherwise does nothing.
_NO, _DEFINE_NO = "n", "alias n echo"
_UNREAD = re.compile(r"(?im)^\s*(?:error on line|simulation interrupted due|error: (?:circuit not|there aren't))")
_RESULT = re.compile(r"(?m)^(\S+?)\s*=\s*([-+]?\d\S*)")
_LEAST_GROWTH = 16 * 2**20
_CHIPS_BETWEEN_MEMORY_CHECKS = 16


class Worker:
    """ngspice as a `Simulator`. Commands wait for the next analysis, so that each analysis costs one exchange."""

    def __init__(self, deck: Deck, folder: Path, number: int, cancelled: threading.Event) -> None:
        self.deck, self._process = deck, Process(folder, cancelled)
        self._raw = folder / f"worker_{number}.raw"
        self._values: dict[str, float] = {}
        self._queued: list[str] = []
        self._chips = self._first_memory = self._level = 0
        self._ac_sources: Sequence[str] | None = None  # None while they are the netlist's own
        self._limit: Callable[[], float] = lambda: math.inf
        self.spent = 0.0
        self.output = ""
        self.results: dict[str, float] = {}

    def load(self, values: Sequence[float], seed: int, limit: float) -> None:
        """Read the deck as its first chip has it: ngspice keeps no deck that it cannot build."""
        dialect = [f"set ngbehavior={self.deck.netlist.dialect}"] if self.deck.netlist.dialect else []
        self._limit, self._values = lambda: limit, dict(zip(self.deck.variables, map(float, values), strict=True))
        self._ask([*_SETTINGS, _DEFINE_NO, *dialect])
        self.output = ""  # without its banner
        path = self._raw.with_suffix(".cir")
        try:
            path.write_bytes(self.deck.text(values))
            self._ask([f"setseed {seed}", f"source {path.name}", _NO])
        finally:
            path.unlink(missing_ok=True)

    def begin(self, values: Sequence[float], seed: int, limit: Callable[[], float], *, noisy: bool = True) -> None:
        """Queue the commands that make a chip. `reset` draws the netlist's random numbers anew."""
        self._limit, self.spent, self.output, self.results = limit, 0.0, "", {}
        self._chips, self._level = self._chips + 1, 0
        wanted = dict(zip(self._values, map(float, values), strict=True))
        changes = [
            f"alterparam {variable}={value!r}" for variable, value in wanted.items() if value != self._values[variable]
        ]
        self._values, self._ac_sources = wanted, None
        self._queued = ["destroy all", *changes, "unset notrnoise" if noisy else "set notrnoise", f"setseed {seed}"]
        self._queued += ["reset", _NO, *(f"print const.{name}" for name in self.deck.constants)]

    def refine(self, level: int) -> None:
        self._level = level
        options = refinement.tolerances(self.deck.netlist.cards, level)
        self._queued += [f"option {name}={value!r}" for name, value in options.items()]

    def noise(self, nodes: Sequence[str], source: str, sweep: Sequence[str]) -> Plot:
        # ngspice wants a source with an AC value, even of 0, and keeps no spectrum that is not saved.
        self._queued += [f"alter {source} acmag = @{source}[acmag]", "save all"]
        analysis = Analysis("noise", (f"v({','.join(nodes)})", source, *sweep))
        # Over more than one frequency, a plot of the totals follows that of the spectrum.
        return self._written(analysis, [] if sweep[-2] == sweep[-1] else ["setplot previous"])

    def set_ac_stimulus(self, sources: Sequence[str]) -> None:
        if self._ac_sources is None:
            self._ac_sources = [card.keyword for card in self.deck.netlist.values.sources_with_ac()]
        self._queued += [f"alter {name} acmag=0" for name in self._ac_sources]
        self._queued += [f"alter {name} {value}" for name in sources for value in ("acmag=1", "acphase=0")]
        self._ac_sources = sources

    def check_meas(self, name: str) -> None:
        messages.check_meas(self.deck, self.output, name)

    def tell(self, commands: Iterable[str]) -> None:
        """Queue commands to go before the next analysis."""
        self._queued += commands

    def run(self, analysis: Analysis) -> None:
        self._analyse(analysis, [])

    def plot(self, analysis: Analysis, without: Iterable[str] = ()) -> Plot:
        return self._written(analysis, [f"unlet {name}" for name in without])

    def _written(self, analysis: Analysis, before: list[str]) -> Plot:
        self._raw.unlink(missing_ok=True)
        self._analyse(analysis, [*before, f"write {self._raw.name}"])
        plot = plot_of(self._raw.read_bytes(), analysis.kind) if self._raw.exists() else None
        if plot is None:
            raise Failure(Fault.UNCONVERGED, f"{self.output}\nError: the analysis gave no results", analysis)
        return plot

    def _analyse(self, analysis: Analysis, then: list[str]) -> None:
        if any(word[0] == "{" for word in analysis.arguments) and self._queued:
            self._ask([])
        words = [repr(self.results.get(word[1:-1], 0.0)) if word[0] == "{" else word for word in analysis.arguments]
        if self._level and analysis.card:  # Shem's own analyses are asked for as finely as they are needed
            words = refinement.finer(analysis.kind, words, self._level)
        commands = ["unset sim_status", " ".join([analysis.kind, *words]), "echo shem_status $sim_status", *then]
        if "shem_status 0\n" not in self._ask(commands, analysis):
            raise Failure(Fault.UNCONVERGED, self.output, analysis)

    def _ask(self, commands: list[str], analysis: Analysis | None = None) -> str:
        commands, self._queued = self._queued + commands, []
        try:
            output, spent = self._process.ask(commands, lambda: self._limit() - self.spent)
        except NoAnswer as silence:
            said_why = "fatal error in ngspice" in silence.output
            fault = Fault.HUNG if silence.hung else Fault.REFUSED if said_why else Fault.CRASHED
            raise Failure(fault, self.output + silence.output, analysis) from None
        self.spent += spent
        self.output += output
        if "rror" in output and _UNREAD.search(output):
            raise Failure(Fault.REFUSED, self.output)
        self.results |= {name.removeprefix("const."): _number(text) for name, text in _RESULT.findall(output)}
        if "no such vector" in output:
            for meas in self.deck.meas:
                if messages.unknown_vectors(self.deck, self.output, meas.name):
                    self.results.pop(meas.name, None)
        return output

    def close(self) -> None:
        self._process.close()
        self._raw.unlink(missing_ok=True)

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
