"""Which names of a circuit file are the netlist's, and what they start at. Does not load JAX.

The file's mapping is completed here, so that the readers of equations serve it unchanged.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from shem.circuit.entry import Entry
from shem.circuit.expressions import numpy_values
from shem.circuit.expressions.parser import parse
from shem.circuit.expressions.tree import names, nodes, small_signal_calls
from shem.circuit.scope import Scope
from shem.engines.spice.netlist.bench import Bench, Corner
from shem.engines.spice.netlist.reader import Netlist
from shem.errors import suggest

CORNER_KEYS = ("temp", "lib", "include")
PROBES = ("v", "i")
_GIVEN = ("value", "init", "file", "trim", "from")
_TRAINED = ("bounds", "levels")


def _mapping(entry: Entry) -> dict[str, Any]:
    return {name: each.value for name, each in entry.fields().items()}


class Adoption:
    """A circuit file, completed with the names that it takes from its netlist, as `root` and `settings`.

    `followers` only repeat the netlist's value, and so set nothing. `meas` has the result behind each name.
    """

    def __init__(self, scope: Scope, benches: Mapping[str, Bench], corners: Mapping[str, Corner]) -> None:
        self._scope, self._benches, self._sections = scope, benches, corners
        self._netlists = {name: bench.netlist for name, bench in benches.items()}
        self._parameters, self._measures = (_mapping(scope.section(key)) for key in ("parameters", "measures"))
        self._inputs = scope.section("inputs").fields()
        self.followers: set[str] = set()
        self.meas: dict[str, str] = {}
        self.starts: dict[str, float] = {}  # of the trainables without an init
        self._changed: set[str] = set()
        self._corners = {
            name: {self._changeable(key): value for key, value in _mapping(entry).items()}
            for name, entry in scope.section("corners").fields().items()
        }
        self.settings = {self._changeable(name, keys=()): entry.value for name, entry in scope.settings.items()}
        self._adopt_results()
        self._adopt_mentions()
        for name in list(self._parameters):
            if self.sets(name):
                self._complete(name)
        for name in (*self._parameters, *self._inputs):
            if "." in name and not self.has_value(name):
                known = [each for netlist in self._netlists.values() for each in netlist.values.names(like=name)]
                problem = f"names no value of the netlist. {suggest(name.lower(), known)}"
                raise Entry(
                    None, scope.root.file, f"{'inputs' if name in self._inputs else 'parameters'}.{name}"
                ).error(problem)
        whole = {"parameters": self._parameters, "measures": self._measures, "corners": self._corners}
        self.root = Entry(_mapping(scope.root) | whole, scope.root.file)

    def has_value(self, name: str) -> bool:
        """Return whether any bench has a value of this name."""
        return any(name.lower() in each.values for each in self._netlists.values())

    def sets(self, name: str) -> bool:
        """Return whether this parameter or input sets a value of the netlist."""
        return name not in self.followers and self.has_value(name)

    def _is_result(self, name: str, otherwise_known: bool) -> bool:
        """Return whether a name is a result's. What a `let` computes gives way to any other meaning of its name."""
        prefix, _, own = name.lower().rpartition(".")
        netlists = [each for bench, each in self._netlists.items() if prefix in ("", bench.lower())]
        if any(each.measures(own) or name.lower() in each.meas for each in netlists):
            return True
        return not otherwise_known and any(each.has_result(own) for each in netlists)

    def _declared(self, name: str) -> str | None:
        """Return the parameter or input that stands for this name of the netlist."""
        own = (each for each in (*self._parameters, *self._inputs) if each not in self.followers)
        return next((each for each in own if each.lower() == name.lower()), None)

    def _changeable(self, name: str, keys: tuple[str, ...] = CORNER_KEYS) -> str:
        """Return the file's name for what a corner or setting changes: any value of the netlist, in any letter case."""
        if name not in self._parameters and name not in keys and (self.has_value(name) or "." in name):
            name = self._declared(name) or name
            if name not in self._inputs:
                self._parameters.setdefault(name, None)
        self._changed.add(name)
        return name

    def _adopt_results(self) -> None:
        """Adopt each result that a spec names, or whose name a measure has."""
        own = {*self._parameters, *self._inputs, *self._scope.section("signals").fields(), "loss"}
        for name in self._scope.section("specs").fields():
            if self._is_result(name, name in own):
                self._measures.setdefault(name, None)
        for name, text in self._measures.items():
            if self._is_result(name, name in own) and isinstance(text, str | None):
                self.meas[alias := f"_{name.replace('.', '_')}_"] = name.lower()
                own_name = rf"[vi]\s*\([^()]*\)|@[\w.]+\[\w+\]|(?<![\w.])({re.escape(name)})(?![\w.]|\s*\()"
                self._measures[name] = re.sub(own_name, lambda match: alias if match[1] else match[0], text or name)

    def _adopt_mentions(self) -> None:
        scope = self._scope
        entries = [Entry(text, scope.root.file, f"measures.{name}") for name, text in self._measures.items()]
        entries += [scope.section("loss"), *self._inputs.values()]
        for section in ("parameters", "signals", "specs", "corners"):
            for entry in scope.section(section).fields().values():
                parts = entry.fields() if section == "corners" else {"": entry}
                entries += [part for key, part in parts.items() if key not in ("lib", "include")]
        mappings = (each for each in scope.section("parameters").fields().values() if isinstance(each.value, dict))
        entries += [each.fields()["trim"] for each in mappings if "trim" in each.fields()]
        defined = {*self._parameters, *self._inputs, *self._measures, *scope.section("signals").fields(), "t"}
        self.mentioned: set[str] = set().union(*map(scope.mentions, entries))
        for name in sorted(self.mentioned - defined):
            if "(" in name or name.startswith("@"):
                continue
            if self._is_result(name, self.has_value(name)):
                self.meas[name] = name.lower()
            elif declared := self._declared(name) if self.has_value(name) else None:
                self._parameters[name] = declared if declared in self._parameters else None
                self._alias(name, declared)
            elif self.has_value(name) or "." in name:
                self._parameters[name] = None

    def _alias(self, name: str, declared: str) -> None:
        if declared in self._inputs:
            raise self._scope.root.error(f"uses '{name}', but calls that input '{declared}'. Write it the same way.")
        self.followers.add(name)

    def _formula(self, name: str, netlist: Netlist, trained: bool) -> str | None:
        """Return the netlist's formula for a value, in the file's own parameters unless it is only a start."""
        own = [each for each in self._parameters if each != name and each not in self.followers]
        renamed = {} if trained else {each.lower(): each for each in (*own, *self._inputs)}
        return netlist.values.formula(name.lower(), renamed) if name.lower() in netlist.values else None

    def _complete(self, name: str) -> None:
        keys = {} if self._parameters[name] is None else self._parameters[name]
        if not isinstance(keys, dict) or any(keys.get(key) is not None for key in _GIVEN) or name in self.settings:
            return
        entry, trained = Entry(None, self._scope.root.file, f"parameters.{name}"), bool(keys.keys() & set(_TRAINED))
        having = {bench: each for bench, each in self._netlists.items() if name.lower() in each.values}
        if not keys and name not in self._changed:
            self.followers.add(name)
            if self._is_only_a_stimulus(name) and not self._has_one_value(name, having.values()):
                self._parameters[name] = 0.0
                return
        with entry.blamed():
            formulas = {bench: self._formula(name, each, trained) for bench, each in having.items()}
        (first, formula), *others = formulas.items()
        known = [*self._parameters, *self._inputs]
        used = names(parse(formula, entry.where, known, PROBES)) if formula else set()
        if formula is None or used & self._inputs.keys():
            raise entry.error(f"needs {'an init' if trained else 'a value'}, since {_unknown(name, having[first])}.")
        value = formula if used else _number(formula, entry)
        for bench, other in others:
            if other != formula and (
                other is None or used or names(parse(other, "", known, PROBES)) or _number(other, entry) != value
            ):
                problem = f"differs between the benches '{first}' and '{bench}'"
                if not trained:
                    raise entry.error(f"{problem}. Give it a value, which then holds in both.")
                self._scope.notes.append(f"{entry.where} {problem}, and starts at its value in '{first}'.")
        text, card = having[first].values.written(name.lower())
        if card.keyword[0] == "i" and re.search(r"(?i)\da$", text or ""):
            self._scope.notes.append(
                f"{card.where}: Shem reads {text} in amperes. Later versions of ngspice read an atto."
            )
        if trained:
            self.starts[name] = float(value)
            return
        self._parameters[name] = keys | {"value": value}
        for corner, sections in self._sections.items():
            netlist = self._benches[first].at(sections)
            if name not in self._corners[corner] and (other := self._formula(name, netlist, trained)) != formula:
                if other is None or names(parse(other, entry.where, known, PROBES)):
                    raise entry.error(f"is defined otherwise at the corner {corner}. Give its value in that corner.")
                self._corners[corner][name] = _number(other, entry)

    def _has_one_value(self, name: str, netlists: Collection[Netlist]) -> bool:
        if any(each.values.has_waveform(name.lower()) for each in netlists):
            return False
        formulas = {self._formula(name, each, trained=False) for each in netlists}
        return len(formulas) == 1 and None not in formulas

    def _is_only_a_stimulus(self, name: str) -> bool:
        texts = [*self._measures.values(), self._scope.section("loss").value]
        texts += [
            each.value
            for section in ("parameters", "signals")
            for each in self._scope.section(section).fields().values()
        ]
        parsed = [self._scope.parse(Entry(text, "")) for text in texts if isinstance(text, str)]
        as_stimulus = sum(call.stimulus == name for each in parsed for call in small_signal_calls(each))
        return 0 < as_stimulus == sum(node == name for each in parsed for node in nodes(each))


def _unknown(name: str, netlist: Netlist) -> str:
    """Return why Shem has no number for a value of the netlist, as a clause."""
    text, card = netlist.values.written(name.lower())
    if text is None:
        return f"its line gives none ({card.where})"
    unclear = re.search(r"(?i)\d(a|mil)", text) and ": what an a or a mil comes to depends on the version of ngspice"
    return f"Shem does not compute {text} ({card.where}){unclear or ''}"


def _number(formula: str, entry: Entry) -> float:
    with np.errstate(all="ignore"):
        return float(numpy_values.value(parse(formula, entry.where), {}))
