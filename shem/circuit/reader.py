"""Read a circuit file, and check every name in it. Does not load JAX."""

import graphlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from shem.circuit.entry import Entry
from shem.circuit.expression import Expression, names, nodes
from shem.circuit.spec import OWN_PROCESS, Circuit, EventSpec, InputSpec, ParameterSpec, StateSpec
from shem.circuit.structure import check_structure
from shem.errors import ShemError, suggest
from shem.files.structured import parse_yaml
from shem.files.text import shorten
from shem.files.waveform import parse_waveform

MAX_NAMES = 5_000
MAX_OPERATIONS = 200_000
MAX_READOUTS = 100_000

_SECTIONS = (
    "readout",
    "parameters",
    "inputs",
    "signals",
    "states",
    "wiener",
    "calculus",
    "adc",
    "targets",
    "loss",
    "events",
    "start",
)


def read_circuit(data: bytes, file: str, read_beside: Callable[[str], bytes]) -> Circuit:
    """`read_beside(name)` gives the bytes of a file that the circuit names."""
    circuit = _Reader(Entry(parse_yaml(data, file), file), read_beside).circuit()
    check_structure(circuit)
    return circuit


class _Reader:
    def __init__(self, root: Entry, read_beside: Callable[[str], bytes]) -> None:
        self._root, self._read_beside = root, read_beside
        self._given = root.fields(_SECTIONS, required=("states", "loss"))
        self._kinds = {"t": "the time", "pi": "a constant"}
        self._operations = 0

    def _section(self, name: str) -> Entry:
        return self._given.get(name, Entry(None, self._root.file, name))

    def _declare(self, entries: Mapping[str, Entry], kind: str) -> dict[str, Entry]:
        for name, entry in entries.items():
            if not name.isidentifier():
                raise entry.error("is no name: use letters, digits and underscores, and do not begin with a digit.")
            if name in self._kinds:
                raise entry.error(f"reuses the name '{name}', which is {self._kinds[name]}. Rename one of them.")
            self._kinds[name] = kind
        if len(self._kinds) > MAX_NAMES:
            raise self._root.error(
                f"declares more than {MAX_NAMES:,} names. Use the graph language for large networks."
            )
        return dict(entries)

    def _expression(self, entry: Entry, *kinds: str) -> Expression:
        """An expression that may use names of these kinds, or of any kind."""
        expression = entry.expression(self._kinds)
        self._operations += sum(1 for _ in nodes(expression))
        if self._operations > MAX_OPERATIONS:
            raise self._root.error(f"has more than {MAX_OPERATIONS:,} operations. Use the graph language.")
        for name in sorted(names(expression)):
            if name not in self._kinds:
                raise entry.error(f"uses the unknown name '{name}'. {suggest(name, self._kinds)}")
            if kinds and self._kinds[name] not in kinds:
                advice = " Define it under signals." if entry.key.startswith("parameters") else ""
                raise entry.error(f"uses '{name}', {self._kinds[name]}, but may use only {' or '.join(kinds)}.{advice}")
        return expression

    def circuit(self) -> Circuit:
        parameters, inputs, signals, states = (
            self._declare(self._section(section).fields(), kind)
            for section, kind in (
                ("parameters", "a parameter"), ("inputs", "an input"), ("signals", "a signal"), ("states", "a state"),
            )
        )  # fmt: skip
        if not states:
            raise self._section("states").error("must declare at least one state.")
        readout, targets = self._readout_and_targets()
        dynamic = ("a parameter", "an input", "a signal", "a state", "the time")
        processes, correlation = _wiener(self._section("wiener"))
        specs = {name: self._parameter(entry) for name, entry in parameters.items()}
        formulas = {name: self._expression(entry, *dynamic) for name, entry in signals.items()}
        needs = {name: [spec.value, (spec.mismatch or {}).get("area")] for name, spec in specs.items()}
        return Circuit(
            file=self._root.file,
            readout=readout,
            parameters={name: specs[name] for name in _ordered(needs, parameters)},
            inputs={name: _input(entry) for name, entry in inputs.items()},
            signals={name: formulas[name] for name in _ordered({k: [v] for k, v in formulas.items()}, signals)},
            states={name: self._state(entry, dynamic, processes) for name, entry in states.items()},
            processes=processes,
            correlation=correlation,
            calculus=self._given["calculus"].word("ito", "stratonovich") if "calculus" in self._given else "ito",
            adcs={name: _adc(entry) for name, entry in self._section("adc").fields([*states, *signals]).items()},
            targets=targets,
            loss=self._expression(self._given["loss"]),
            events={
                name: self._event(entry, dynamic, states) for name, entry in self._section("events").fields().items()
            },
            start=self._given["start"].word("initial", "steady") if "start" in self._given else "initial",
        )

    def _readout_and_targets(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        section = self._section("targets")
        if isinstance(section.value, str):
            with section.blamed():
                waveform = parse_waveform(self._read_beside(section.value), section.value)
            if "readout" in self._given:
                raise self._given["readout"].error(f"must be left out, since {section.value} gives the readout times.")
            readout, targets = waveform.times, waveform.columns
            self._declare({name: Entry(None, section.value, f"the column {name}") for name in targets}, "a target")
        else:
            readout = np.array(self._root.fields(required=("readout",))["readout"].numbers())
            targets = {
                name: np.broadcast_to(entry.numbers(len(readout) if isinstance(entry.value, list) else 1), len(readout))
                for name, entry in self._declare(section.fields(), "a target").items()
            }
        if readout[0] < 0 or readout[-1] <= 0 or (np.diff(readout) <= 0).any() or len(readout) > MAX_READOUTS:
            raise self._section("readout").error(f"must be up to {MAX_READOUTS:,} times that rise and end after 0.")
        return readout, targets

    def _parameter(self, entry: Entry) -> ParameterSpec:
        if not isinstance(entry.value, dict):
            return ParameterSpec(value=self._expression(entry, "a parameter"))
        given = entry.fields(("init", "bounds", "scale", "levels", "value", "rate", "mismatch"))
        shared: dict[str, Any] = {"mismatch": self._mismatch(given["mismatch"])} if "mismatch" in given else {}
        if "value" in given:
            entry.fields(("value", "mismatch"))
            return ParameterSpec(value=self._expression(given["value"], "a parameter"), **shared)
        shared |= {key: given[key].number() for key in ("init", "rate") if key in given}
        if "levels" in given:
            entry.fields(("levels", "init", "rate", "mismatch"))
            return ParameterSpec(levels=given["levels"].numbers(), **shared)
        if not {"init", "bounds"} <= given.keys():
            raise entry.error("needs init and bounds to train, levels to choose from, or a fixed value.")
        scale = given["scale"].word("linear", "log") if "scale" in given else "linear"
        return ParameterSpec(bounds=given["bounds"].numbers(2), scale=scale, **shared)

    def _mismatch(self, entry: Entry) -> dict[str, Any]:
        if not isinstance(entry.value, dict):
            return {"std": entry.number()}
        readers: dict[str, Callable[[Entry], Any]] = {
            "std": Entry.number,
            "common": Entry.number,
            "group": Entry.word,
            "kind": lambda kind: kind.word("relative", "absolute", "lognormal"),
            "area": lambda area: self._expression(area, "a parameter"),
        }
        return {"std": 0.0} | {key: readers[key](value) for key, value in entry.fields(readers).items()}

    def _state(self, entry: Entry, dynamic: tuple[str, ...], processes: tuple[str, ...]) -> StateSpec:
        given = entry.fields(("drift", "balance", "initial", "noise"))
        for key in ("drift", "noise") if "balance" in given else ():
            if key in given:
                raise given[key].error("cannot stand beside a balance, which decides the state at every moment.")
        rate = given.get("drift") or given.get("balance")
        noise = {OWN_PROCESS: given["noise"]} if "noise" in given else {}
        if noise and isinstance(given["noise"].value, dict):
            if not processes:
                raise given["noise"].error("names Wiener processes. List them under wiener: {processes: […]}.")
            noise = given["noise"].fields(processes)
        return StateSpec(
            self._expression(rate, *dynamic) if rate else 0.0,
            self._expression(given["initial"], "a parameter", "an input") if "initial" in given else 0.0,
            {process: self._expression(amplitude, *dynamic) for process, amplitude in noise.items()},
            balanced="balance" in given,
        )

    def _event(self, entry: Entry, dynamic: tuple[str, ...], states: Iterable[str]) -> EventSpec:
        given = entry.fields(("when", "every", "from", "set"), required=("set",))
        if ("when" in given) == ("every" in given or "from" in given):
            raise entry.error("needs either a condition (when), or a clock (every, from, or both).")
        sets = {name: self._expression(value, *dynamic) for name, value in given["set"].fields(states).items()}
        if "when" in given:
            return EventSpec(sets, when=self._expression(given["when"], *dynamic))
        every, start = (
            self._expression(given[key], "a parameter", "an input") if key in given else None
            for key in ("every", "from")
        )
        return EventSpec(sets, every=every, start=start)


def _ordered(needs: Mapping[str, Iterable[Expression | None]], entries: Mapping[str, Entry]) -> list[str]:
    graph = {
        name: sorted({used for part in parts if part is not None for used in names(part)} & needs.keys())
        for name, parts in needs.items()
    }
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise entries[cycle[0]].error(f"is defined in a cycle: {' → '.join(cycle[:12])}.") from None


def _input(entry: Entry) -> InputSpec:
    if not isinstance(entry.value, dict):
        return InputSpec("choice", (entry.number(),))
    given = entry.fields(("uniform", "normal", "choice"))
    if len(given) != 1:
        raise entry.error("needs one of uniform: [low, high], normal: [mean, std] and choice: [values].")
    ((distribution, listed),) = given.items()
    values = listed.numbers(None if distribution == "choice" else 2)
    if (distribution == "uniform" and values[0] > values[1]) or (distribution == "normal" and values[1] < 0):
        raise listed.error(f"must have low ≤ high, or std ≥ 0, but it is {list(values)}.")
    return InputSpec(distribution, values)


def _wiener(entry: Entry) -> tuple[tuple[str, ...], np.ndarray | None]:
    given = entry.fields(("processes", "correlation"), required=("processes",) if entry.value else ())
    processes = tuple(item.word() for item in given["processes"].items()) if given else ()
    if len({*processes, OWN_PROCESS}) <= len(processes) or len(processes) > 1000:
        raise ShemError(f"{entry.where}.processes must be up to 1000 different names: {shorten(processes)}.")
    if "correlation" not in given:
        return processes, None
    correlation, count = given["correlation"], len(processes)
    if isinstance(correlation.value, list):
        return processes, np.array([row.numbers(count) for row in correlation.items(count)])
    return processes, np.where(np.eye(count), 1.0, correlation.number())


def _adc(entry: Entry) -> tuple[float, tuple[float, ...]]:
    given = entry.fields(("bits", "range"), required=("bits", "range"))
    return given["bits"].number(), given["range"].numbers(2)
