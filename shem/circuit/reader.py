"""Read a circuit file of equations, and check every name and shape in it. Does not load JAX."""

import math

import numpy as np

from shem.circuit.description import FIRED, OWN_PROCESS, Circuit, EventSpec, NoiseSpec, StateSpec
from shem.circuit.entry import Entry
from shem.circuit.expressions.shapes import MAX_ELEMENTS, Term
from shem.circuit.expressions.tree import Expression, Shape, names
from shem.circuit.scope import DYNAMIC, INPUT, NOISE, OF_CHIP, STATE, Scope
from shem.circuit.sections.data import read_data
from shem.circuit.sections.shared import SECTIONS, SharedReader
from shem.circuit.sections.structure import check_structure
from shem.circuit.sections.timing import check_timing
from shem.circuit.sections.waveforms import WaveformReader
from shem.files.text import shorten

MAX_EVENTS = 1_000

EQUATION_SECTIONS = (
    *("readout", "states", "events", "start", "wiener", "calculus", "noises", "adc"),
    *("data", "targets", "waveforms"),
)
_MANY_SCALARS = 32
_MOST_NUMBERS = 64_000_000
_MOST_PROCESSES = 1_000
_MOST_DECADES = 20  # of flicker noise


def read_circuit(scope: Scope) -> Circuit:
    """Read and check the whole file of a new `scope`."""
    scope.root.fields((*SECTIONS, *EQUATION_SECTIONS), required=("states",))
    circuit = _Reader(scope).read()
    check_structure(circuit)
    check_timing(circuit)
    return circuit


class _Reader:
    def __init__(self, scope: Scope) -> None:
        self._scope, self._shared = scope, SharedReader(scope, states=STATE, noises=NOISE)
        self._states = self._shared.entries["states"]
        if not self._states:
            raise scope.section("states").error("must declare at least one state.")

    def read(self) -> Circuit:
        scope, shared = self._scope, self._shared
        waveforms, data = WaveformReader(scope), read_data(scope)
        parameters, inputs = shared.read_chip()
        waveforms.read_times()
        # A state may take its shape from its initial value, which may use the signals that stay fixed.
        shared.read_signals(only_fixed=True)
        initials = {name: self._initial(name, entry) for name, entry in self._states.items()}
        noises = {name: self._noise(name, entry) for name, entry in shared.entries["noises"].items()}
        signals = shared.read_signals()
        self._check_count()
        processes, correlation = self._wiener(scope.section("wiener"))
        outputs = scope.section("adc").fields([*self._states, *signals])
        circuit = Circuit(
            file=scope.root.file,
            readout=waveforms.readout,
            parameters=parameters,
            inputs=inputs,
            signals=signals,
            states={name: self._state(name, initial, processes) for name, initial in initials.items()},
            shapes={name: term.shape for name, term in scope.terms.items()},
            processes=processes,
            correlation=correlation,
            calculus=self._word("calculus", "ito", "stratonovich"),
            adcs={name: self._adc(entry) for name, entry in outputs.items()},
            events={name: self._event(entry) for name, entry in scope.section("events").fields().items()},
            start=self._word("start", "initial", "steady"),
            goals=shared.goals.read(parameters),
            noises=noises,
            data=data,
            notes=scope.notes,
            warnings=scope.warnings,
        )
        return waveforms.completed(circuit)

    def _word(self, section: str, *choices: str) -> str:
        """Return the word that a section holds, which is the first of the choices if it is absent."""
        entry = self._scope.section(section)
        return choices[0] if entry.value is None else entry.word(*choices)

    def _check_count(self) -> None:
        shapes = [self._scope.terms[name].shape for name in self._states]
        if (count := sum(math.prod(shape) for shape in shapes)) > MAX_ELEMENTS:
            raise self._scope.section("states").error(f"has {count:,} elements, past the limit of {MAX_ELEMENTS:,}.")
        if (count := sum(math.prod(term.shape) for term in self._scope.terms.values())) > _MOST_NUMBERS:
            raise self._scope.root.error(f"names {count:,} numbers in all, past the limit of {_MOST_NUMBERS:,}.")
        if len(self._scope.section("events").fields()) > MAX_EVENTS:
            raise self._scope.section("events").error(
                f"passes the limit of {MAX_EVENTS:,} events. One whose condition is an array fires for each element."
            )
        if len(shapes) > _MANY_SCALARS:
            self._scope.notes.append(
                f"{self._scope.root.file} has {len(shapes):,} separate states, and the time to compile grows faster "
                "than their number. Arrays would be much faster: give one state a shape, as in shape: [128]."
            )

    def _initial(self, name: str, entry: Entry) -> Expression:
        """Define a state's shape, and return its initial value."""
        given = entry.fields(("drift", "balance", "initial", "noise", "shape"))
        shape, initial = self._scope.shape(given.get("shape")), Term(0.0)
        if "initial" in given:
            initial = self._scope.term(given["initial"], OF_CHIP)
            shape = initial.shape if shape is None else shape
            initial = self._scope.fitted(given["initial"], initial, shape, _owner(name))
        self._scope.define(name, shape or ())
        return initial.expression

    def _of_state(self, entry: Entry, name: str) -> Expression:
        return self._scope.expression(entry, DYNAMIC, self._scope.terms[name].shape, _owner(name))

    def _state(self, name: str, initial: Expression, processes: tuple[str, ...]) -> StateSpec:
        given = {key: entry for key, entry in self._states[name].fields().items() if entry.value is not None}
        if "balance" in given and (beside := given.get("drift") or given.get("noise")):
            raise beside.error("cannot stand beside a balance, which decides the state at all times.")
        rate = given.get("drift") or given.get("balance")
        noise = {OWN_PROCESS: given["noise"]} if "noise" in given else {}
        if noise and isinstance(given["noise"].value, dict):
            if not processes:
                raise given["noise"].error("names Wiener processes. List them under wiener: {processes: […]}.")
            noise = given["noise"].fields(processes)
        return StateSpec(
            self._of_state(rate, name) if rate else 0.0,
            initial,
            {process: self._of_state(amplitude, name) for process, amplitude in noise.items()},
            balanced="balance" in given,
            shape=self._scope.terms[name].shape,
        )

    def _event(self, entry: Entry) -> EventSpec:
        scope, given = self._scope, entry.fields(("when", "every", "from", "set"), required=("set",))
        if ("when" in given) == ("every" in given or "from" in given):
            raise entry.error("needs either a condition (when), or a clock (every, from, or both).")
        if "when" not in given:
            every, start = (
                scope.expression(given[key], OF_CHIP, (), "a clock's time") if key in given else None
                for key in ("every", "from")
            )
            return EventSpec(self._sets(given["set"]), every=every, start=start)
        when = scope.term(given["when"], DYNAMIC)
        if FIRED in scope.kinds:
            return EventSpec(self._sets(given["set"]), when.expression)
        scope.kinds[FIRED] = INPUT
        scope.define(FIRED, when.shape, is_condition=True)
        values = self._sets(given["set"])
        del scope.kinds[FIRED], scope.terms[FIRED]
        sends = {name: value for name, value in values.items() if FIRED in names(value)}
        return EventSpec({name: values[name] for name in values if name not in sends}, when.expression, sends=sends)

    def _sets(self, entry: Entry) -> dict[str, Expression]:
        return {name: self._of_state(value, name) for name, value in entry.fields(self._states).items()}

    def _noise(self, name: str, entry: Entry) -> NoiseSpec:
        given = entry.fields(("rms", "tau", "flicker", "band", "shape"))
        flicker = "flicker" in given or "band" in given
        keys = ("flicker", "band") if flicker else ("rms", "tau")
        entry.fields((*keys, "shape"), required=keys)
        shape: Shape = self._scope.shape(given.get("shape")) or ()
        arguments = [self._scope.expression(given[keys[0]], OF_CHIP, shape, f"'{name}'")]
        if flicker:
            low, high = map(self._scope.number, given["band"].items(2))
            if high > low * 10.0**_MOST_DECADES > 0:
                raise given["band"].error(f"spans more than {_MOST_DECADES} decades. Narrow it.")
            arguments += [low, high]
        else:
            arguments.append(self._scope.expression(given["tau"], OF_CHIP, shape, f"'{name}'"))
        self._scope.define(name, shape)
        return NoiseSpec(flicker, tuple(arguments), shape)

    def _wiener(self, entry: Entry) -> tuple[tuple[str, ...], np.ndarray | None]:
        """Return the names of the shared Wiener processes, and their correlation matrix."""
        given = entry.fields(("processes", "correlation"), required=("processes",) if entry.value else ())
        processes = tuple(item.word() for item in given["processes"].items()) if given else ()
        if len({*processes, OWN_PROCESS}) <= len(processes) or len(processes) > _MOST_PROCESSES:
            raise given["processes"].error(f"must be up to {_MOST_PROCESSES} different names: {shorten(processes)}.")
        if "correlation" not in given:
            return processes, None
        correlation, count = self._scope.array(given["correlation"]), len(processes)
        if correlation.shape not in ((), (count, count)):
            raise given["correlation"].error(f"must be one number, or a list of {count} rows of {count} values.")
        return processes, correlation if correlation.ndim else np.where(np.eye(count), 1.0, correlation)

    def _adc(self, entry: Entry) -> tuple[float, tuple[float, ...]]:
        given = entry.fields(("bits", "range"), required=("bits", "range"))
        return self._scope.number(given["bits"]), tuple(map(self._scope.number, given["range"].items(2)))


def _owner(state: str) -> str:
    return f"the state '{state}'"
