"""The names of one circuit file, and what its expressions may make of them. Does not load JAX."""

import graphlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from shem.circuit.entry import Entry
from shem.circuit.expressions.array_rules import rule
from shem.circuit.expressions.arrays import Value
from shem.circuit.expressions.parser import parse
from shem.circuit.expressions.shapes import (
    MAX_ELEMENTS,
    Checker,
    ShapeError,
    Term,
    check_size,
    constant_term,
    integer,
    integers,
)
from shem.circuit.expressions.tree import Call, Constant, Expression, Shape, literal, names, nodes
from shem.circuit.named_files import NamedFiles
from shem.errors import ShemError, suggest
from shem.files.matrix import parse_matrix
from shem.files.numbers import even_range, geometric_range, may_be_farads
from shem.files.text import shorten

MAX_NAMES = 5_000
MAX_OPERATIONS = 200_000

PARAMETER, INPUT, SIGNAL, STATE, TIME = "a parameter", "an input", "a signal", "a state", "the time"
WAVEFORM, NOISE, TARGET, MEASURE = "a waveform", "a noise", "a target", "a measure"
OF_CHIP = (PARAMETER, INPUT)  # a signal that is made of these alone may stand with them
DYNAMIC = (*OF_CHIP, SIGNAL, STATE, TIME, WAVEFORM, NOISE)
ANY = (*DYNAMIC, TARGET, MEASURE)

Settings = Mapping[str, object]  # the values of paradigm.set

_WORD_KEYS = frozenset(("file", "scale", "method", "kind", "group", "trim"))  # whose values name no parameter


@dataclass(frozen=True)
class NetlistNames:
    """What a netlist adds to the language.

    `signal` is asked for each unknown name and each call of the `probes`, and gives a name for it, or None. `default`
    gives the value of a parameter that has none in the file.
    """

    probes: tuple[str, ...] = ()
    signal: Callable[[str], str | None] = lambda name: None
    default: Callable[[str], float | None] = lambda name: None
    corner_keys: tuple[str, ...] = ()


class Scope:
    """The names of one circuit file, each of which is first declared, and then defined by a Term.

    `root` is the whole file. A file for a netlist has `foreign` names too.
    """

    def __init__(
        self, root: Entry, files: NamedFiles, settings: Settings | None = None, foreign: NetlistNames | None = None
    ) -> None:
        self.root, self.files, self.foreign = root, files, foreign or NetlistNames()
        self.settings = {name: Entry(value, f"paradigm.set.{name}") for name, value in (settings or {}).items()}
        self.kinds = {"t": TIME, "pi": "a constant"}
        self.terms = {"t": Term("t", why_not="'t' is the time")}
        self.fixed: set[str] = set()  # the signals that do not change within a run
        self.aliases: dict[str, str] = {}  # other names of waveforms' columns
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._operations = 0

    def section(self, name: str) -> Entry:
        return Entry(self.root.value.get(name) if isinstance(self.root.value, dict) else None, self.root.file, name)

    def declare(self, entries: Mapping[str, Entry], kind: str) -> dict[str, Entry]:
        for name, entry in entries.items():
            if not (name.replace(".", "_") if self.foreign.probes else name).isidentifier():
                raise entry.error("is no name: use letters, digits and underscores, and do not begin with a digit.")
            if name in self.kinds:
                raise entry.error(f"reuses the name '{name}', which is {self.kinds[name]}. Rename one of them.")
            self.kinds[name] = kind
        if len(self.kinds) > MAX_NAMES:
            raise self.root.error(f"declares more than {MAX_NAMES:,} names. Write a network with arrays.")
        return dict(entries)

    def define(self, name: str, shape: Shape = (), **facts: Value) -> None:
        """Define a name whose value is not known beforehand. `facts` are further fields of its Term."""
        self.terms[name] = Term(name, shape, **{"why_not": f"'{name}' is {self.kinds[name]}", **facts})

    def define_constant(self, name: str, value: np.ndarray, is_condition: bool = False) -> None:
        self.terms[name] = Term(Constant(value) if value.ndim else name, value.shape, value, is_condition)

    def parse(self, entry: Entry) -> Expression:
        """Parse a number, an expression, a nested list of them, an even range, or an array from a file."""
        if isinstance(entry.value, dict):
            return literal(self._listed_array(entry))
        if not isinstance(entry.value, list):
            self._warn_of_farads(entry)
            return parse(entry.value, entry.where, self.kinds, self.foreign.probes)
        items = [self.parse(item) for item in entry.items()]
        return Constant(np.array(items)) if all(type(item) is float for item in items) else Call("list", tuple(items))

    def _warn_of_farads(self, entry: Entry) -> None:
        for number in may_be_farads(entry.value) if isinstance(entry.value, str) else ():
            warning = (
                f"{entry.where}: as in SPICE, the F in {number}F is femto (1e-15). Write {number} for farads, or "
                f"{number}f to say that femto is meant."
            )
            self.warnings += [warning] if warning not in self.warnings else []

    def mentions(self, entry: Entry) -> set[str]:
        """Return the names anywhere within an entry, before anything is known of them."""
        if isinstance(entry.value, dict):
            parts = [part for key, part in entry.fields().items() if key not in _WORD_KEYS]
        elif isinstance(entry.value, list):
            parts = [Entry(item, entry.file, entry.key) for item in entry.value if isinstance(item, str | list | dict)]
        else:
            return names(self.parse(entry)) if isinstance(entry.value, str) else set()
        return set().union(*map(self.mentions, parts))

    def term(self, entry: Entry, kinds: Collection[str], parsed: Expression | None = None) -> Term:
        """Check an expression that may use names of these kinds: the entry's own, or one `parsed` from it."""
        parsed = self.parse(entry) if parsed is None else parsed
        self._operations += sum(1 for _ in nodes(parsed))
        if self._operations > MAX_OPERATIONS:
            raise self.root.error(f"has more than {MAX_OPERATIONS:,} operations. Write a network with arrays.")
        with self.checking(entry):
            return Checker(lambda name, only_shape: self._lookup(entry, kinds, name, only_shape), rule).check(parsed)

    @contextmanager
    def checking(self, entry: Entry) -> Iterator[None]:
        """Add the entry's place and text to a ShapeError."""
        try:
            yield
        except ShapeError as error:
            within = f" in {shorten(entry.value)}," if isinstance(entry.value, str) else ""
            raise ShemError(f"{entry.where}:{within} {error}") from None

    def _lookup(self, entry: Entry, kinds: Collection[str], name: str, only_shape: bool) -> Term:
        name = name if name in self.kinds else self.aliases.get(name, name)
        if name not in self.kinds:
            with entry.blamed():
                found = self.foreign.signal(name)
            if found is None:
                known = [each for each in self.kinds if each.isidentifier()]
                raise entry.error(f"uses the unknown name '{name}'. {suggest(name, known)}")
            name = found
            if self.kinds.setdefault(name, SIGNAL) == SIGNAL and name not in self.terms:
                self.define(name)
        allowed = self.kinds[name] in kinds or (INPUT in kinds and name in self.fixed)
        if name not in self.terms or not (allowed or only_shape):
            wanted = [kind for kind in kinds if kind in self.kinds.values() or kind in OF_CHIP]
            advice = " Define it under signals." if entry.key.startswith("parameters") else ""
            raise entry.error(f"uses '{name}', {self.kinds[name]}, but may use only {' or '.join(wanted)}.{advice}")
        return self.terms[name]

    def fitted(self, entry: Entry, term: Term, shape: Shape, owner: str) -> Term:
        """Return `term`, or refuse it if it does not broadcast to the `shape` of its `owner`."""
        if isinstance(entry.value, dict) and len(shape) == 1 and term.shape == (1, *shape):  # a table of one row
            term = constant_term(term.constant[0])
        sizes = zip(term.shape[::-1], shape[::-1], strict=False)
        if len(term.shape) > len(shape) or any(own not in (1, size) for own, size in sizes):
            if shape:
                raise ShemError(f"{entry.where}: {term}, but {owner} has the shape {shape}.")
            advice = "Pick an element, as in x[0], or take a sum or a mean."
            if owner.startswith("the state"):
                advice = f"Give it shape: {list(term.shape)}."
            raise ShemError(f"{entry.where}: {term}, but {owner} is one number. {advice}")
        return term

    def expression(self, entry: Entry, kinds: Collection[str], shape: Shape = (), owner: str = "it") -> Expression:
        return self.fitted(entry, self.term(entry, kinds), shape, owner).expression

    def _constant(self, entry: Entry) -> Term:
        term = self.term(entry, (PARAMETER,))
        if term.constant is None:
            raise entry.error(f"must be a constant, but {term.why_not}.")
        if not np.isfinite(term.constant).all():
            raise entry.error(f"must be finite, but {term.text} is not.")
        return term

    def array(self, entry: Entry, shape: Shape | None = None, owner: str = "it") -> np.ndarray:
        """Return a constant, which has to broadcast to `shape` if that is given."""
        term = self._constant(entry)
        return np.asarray((term if shape is None else self.fitted(entry, term, shape, owner)).constant)

    def number(self, entry: Entry) -> float:
        return float(self.array(entry, ()))

    def numbers(self, entry: Entry) -> np.ndarray:
        """Return a list of constants, of which a single one is a list of one."""
        term = self._constant(entry)
        if len(term.shape) > 1:
            raise ShemError(f"{entry.where} must be a plain list of numbers, but {term}.")
        return np.ravel(term.constant)

    def whole(self, entry: Entry) -> int:
        with self.checking(entry):
            return integer(self._constant(entry), "it")

    def shape(self, entry: Entry | None) -> Shape | None:
        if entry is None or entry.value == []:
            return None if entry is None else ()
        with self.checking(entry):
            shape = tuple(integers(self._constant(entry), "a size").ravel().tolist())
            check_size(tuple(max(size, 0) for size in shape[:64]), "it")
        return shape

    def _listed_array(self, entry: Entry) -> np.ndarray:
        given = entry.fields(("file", "from", "to", "count", "scale"))
        if "file" in given:
            entry.fields(("file",))
            name = given["file"].word()
            with entry.blamed():
                matrix = parse_matrix(self.files.read(None, name, hardware=True), name)
                check_size(matrix.values.shape, name)
            self.notes.append(matrix.description)
            return matrix.values
        entry.fields(required=("from", "to", "count"))
        first, last, count = self.number(given["from"]), self.number(given["to"]), self.whole(given["count"])
        if not 2 <= count <= MAX_ELEMENTS:
            raise given["count"].error(f"must be from 2 to {MAX_ELEMENTS:,}, but it is {count}.")
        if "scale" in given and given["scale"].word("linear", "log") == "log":
            if min(first, last) <= 0:
                raise entry.error("must lie above 0 on a log scale.")
            return geometric_range(first, last, count)
        return even_range(first, last, count)


def ordered(needs: Mapping[str, Iterable[str]], entries: Mapping[str, Entry]) -> list[str]:
    """Return the names, each after those that it needs, or refuse a cycle."""
    graph = {name: sorted(needs.keys() & set(used)) for name, used in needs.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise entries[cycle[0]].error(f"is defined in a cycle: {' → '.join(cycle[:12])}.") from None
