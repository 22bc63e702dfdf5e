"""Read what a design is judged by: measures, specs, corners and the loss. Does not load JAX."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from shem.circuit.description import Goals, Limits, ParameterSpec
from shem.circuit.entry import Entry
from shem.circuit.expressions.shapes import ShapeError, integer
from shem.circuit.expressions.tree import (
    Call,
    Expression,
    MeasureCall,
    is_measure,
    names,
    nodes,
    show,
    small_signal_calls,
)
from shem.circuit.scope import ANY, DYNAMIC, MEASURE, OF_CHIP, SIGNAL, STATE, Scope, ordered
from shem.circuit.sections.parameters import trim_measure
from shem.errors import ShemError, suggest
from shem.measures.registry import KINDS

MAX_MEASURES = 256  # with their helpers
MAX_CORNERS = 256
LOSS = "loss"

_REPORTABLE = (*OF_CHIP, SIGNAL, STATE)


class GoalReader:
    """A reader that declares the measures at once, and reads them once all other names are defined."""

    def __init__(self, scope: Scope, parameters: Mapping[str, Entry]) -> None:
        self._scope = scope
        self._given = scope.section("measures").fields()
        if LOSS in self._given:
            raise self._given[LOSS].error("cannot be the name of a measure. Rename it.")
        # A measure may report a quantity under that quantity's own name, as in power: average(power).
        self._namesakes = {name: entry for name, entry in self._given.items() if scope.kinds.get(name) in _REPORTABLE}
        self._entries = scope.declare({k: v for k, v in self._given.items() if k not in self._namesakes}, MEASURE)
        for name, entry in parameters.items():
            if isinstance(entry.value, dict) and entry.value.get("trim") is not None:
                self._entries[trim_measure(name)] = entry.fields()["trim"]
                scope.kinds[trim_measure(name)] = MEASURE
        self._loss = scope.section("loss")
        self._corners = scope.section("corners").fields()
        self._measures: dict[str, Expression] = {}
        self._stimuli: set[str] = set()

    def varying(self) -> dict[str, str]:
        """Return why each parameter that the run changes is no constant."""
        found = {}
        for entry in [*self._entries.values(), *self._namesakes.values(), self._loss]:
            parsed = self._scope.parse(entry) if isinstance(entry.value, str) else 0.0
            for call in small_signal_calls(parsed):
                found[str(call.stimulus)] = f"{entry.key} measures the response to '{call.stimulus}'"
        for corner, entry in self._corners.items():
            found |= {name: f"the corner {corner} changes '{name}'" for name in entry.fields()}
        return found

    def read(self, parameters: Mapping[str, ParameterSpec]) -> Goals:
        scope, entries = self._scope, self._entries
        for name in ordered({name: scope.mentions(entry) for name, entry in entries.items()}, entries):
            self._add(name, entries[name], scope.parse(entries[name]))
        specs = {name: self._limits(name, entry) for name, entry in scope.section("specs").fields().items()}
        last = {name: self._number(name, entry, scope.parse(entry)) for name, entry in self._namesakes.items()}
        if self._loss.value is None and not specs:
            raise scope.root.error("needs the key 'loss', or 'specs' to meet.")
        loss = None if self._loss.value is None else self._number("loss", self._loss, scope.parse(self._loss))
        if len(self._corners) > MAX_CORNERS:
            raise scope.section("corners").error(
                f"has {len(self._corners):,} corners, past the limit of {MAX_CORNERS}."
            )
        corners = {name: self._corner(name, entry, parameters) for name, entry in self._corners.items()}
        extras = {
            name: {key: value for key, value in entry.fields().items() if key not in parameters}
            for name, entry in self._corners.items()
        }
        self._check_namesakes(last, loss)
        return Goals(self._measures | last, specs, corners, extras, loss, frozenset(self._stimuli))

    def _check_namesakes(self, namesakes: Mapping[str, Expression], loss: Expression | None) -> None:
        """Refuse a name with two meanings, except within a waveform function or its own measure."""
        users = {name: each for name, each in self._measures.items() if not any(map(is_measure, nodes(each)))}
        users |= {**namesakes, **({} if loss is None else {LOSS: loss})}
        for name, measure in namesakes.items():
            if measure == name:  # as where a spec names a state: it has one meaning
                continue
            if user := next((user for user, each in users.items() if user != name and name in names(each)), None):
                raise self._namesakes[name].error(
                    f"has the name of {self._scope.kinds[name]}, so '{name}' in {user} could mean either. Rename one."
                )

    def _add(self, name: str, entry: Entry, parsed: Expression) -> None:
        measure = self._waveform(name, entry, parsed) if is_measure(parsed) else self._number(name, entry, parsed)
        self._measures[name] = measure
        if len(self._measures) > MAX_MEASURES:
            raise self._scope.root.error(f"has more than {MAX_MEASURES} measures and calls of waveform functions.")
        self._scope.kinds[name] = MEASURE
        self._scope.define(name)

    def _hoisted(self, owner: str, entry: Entry, parsed: Expression) -> Expression:
        """Return the expression with the name of a helper measure in place of each waveform function."""
        if not isinstance(parsed, Call):
            return parsed
        if parsed.function not in KINDS:
            return replace(parsed, arguments=tuple(self._hoisted(owner, entry, each) for each in parsed.arguments))
        helper = f"_{owner} {len(self._scope.kinds)}"
        self._scope.kinds[helper] = MEASURE
        self._add(helper, entry, parsed)
        return helper

    def _number(self, owner: str, entry: Entry, parsed: Expression, kinds: tuple[str, ...] = ANY) -> Expression:
        term = self._scope.term(entry, kinds, self._hoisted(owner, entry, parsed))._replace(parsed=parsed)
        if math.prod(term.shape) != 1:
            raise ShemError(
                f"{entry.where} needs one number for a sample, but {term}. Pick an element, as in x[0], or take a sum, "
                "a mean or a max."
            )
        return Call("reshape", (term.expression,), static=((),)) if term.shape else term.expression

    def _waveform(self, owner: str, entry: Entry, call: Call) -> Call:
        function, signal, stimulus, others = MeasureCall.of(call)
        kind = KINDS[function]
        given, required = dict(zip(kind.arguments, others, strict=False)), len(kind.arguments) - len(kind.defaults)
        with self._scope.checking(entry):
            if any(isinstance(each, Call) and each.function == "axis=" for each in call.arguments):
                raise ShapeError(f"{function} takes no axis.")
            if required < len(given) < len(kind.arguments):
                raise ShapeError(f"{function} takes its {' and its '.join(kind.arguments[required:])}, or neither.")
            for name in given.keys() & kind.counts:
                given[name] = float(integer(self._scope.term(entry, OF_CHIP, given[name]), f"the {name} of {function}"))
        with entry.blamed():
            kind.check({name: each for name, each in given.items() if isinstance(each, float)})
        arguments = [self._number(owner, entry, signal, (*DYNAMIC, MEASURE))]
        if stimulus is not None:
            arguments.append(self._stimulus(entry, function, stimulus))
        arguments += [self._number(owner, entry, each, (*OF_CHIP, MEASURE)) for each in given.values()]
        return Call(function, tuple(arguments))

    def _stimulus(self, entry: Entry, function: str, name: Expression) -> str:
        kinds, terms = self._scope.kinds, self._scope.terms
        possible = [each for each in terms if kinds[each] in OF_CHIP and not terms[each].shape]
        if not isinstance(name, str) or name not in possible:
            raise entry.error(
                f"needs the name of a parameter or input that is one number as the second argument of {function}, but "
                f"it has '{show(name)}'. {suggest(show(name), possible)}"
            )
        self._stimuli.add(name)
        return name

    def _limits(self, name: str, entry: Entry) -> Limits:
        known = list(self._given) if self._loss.value is None else [*self._given, LOSS]
        if name not in known and self._scope.kinds.get(name) in _REPORTABLE:
            self._namesakes[name] = Entry(name, entry.file, entry.key)
        elif name not in known:
            raise entry.error(f"must name a measure. {suggest(name, known) if known else 'Define it under measures.'}")
        given = {key: self._scope.number(value) for key, value in entry.fields(("min", "max")).items()}
        if not given:
            raise entry.error("needs a min, a max, or both.")
        if given.get("min", -math.inf) > given.get("max", math.inf):
            raise entry.error(f"has a min of {given['min']:g}, which is above its max of {given['max']:g}.")
        return Limits(given.get("min"), given.get("max"))

    def _corner(self, corner: str, entry: Entry, parameters: Mapping[str, ParameterSpec]) -> dict[str, np.ndarray]:
        if corner in ("", ".") or "/" in corner:
            raise entry.error("needs a name without a slash.")
        fixed = [name for name, spec in parameters.items() if spec.value is not None]
        values = {}
        for name, value in entry.fields().items():
            if name in fixed:
                if name in (names(self._scope.parse(value)) if isinstance(value.value, str) else ()):
                    raise value.error(f"uses '{name}' itself. Keep its nominal value in a constant of another name.")
                shape = parameters[name].shape
                values[name] = np.broadcast_to(self._scope.array(value, shape, f"'{name}'"), shape)
            elif name in parameters or name not in self._scope.foreign.corner_keys:
                term = self._scope.terms.get(name)
                known = [*fixed, *self._scope.foreign.corner_keys]
                reason = f", but {term.why_not}" if term else ""
                raise value.error(f"must name a parameter with a fixed value{reason}. {suggest(name, known)}")
        return values
