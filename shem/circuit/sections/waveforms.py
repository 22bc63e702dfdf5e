"""Read a circuit file's readout times, targets and waveforms. Does not load JAX."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shem.circuit.description import Circuit, Column
from shem.circuit.entry import Entry
from shem.circuit.expressions import numpy_values
from shem.circuit.expressions.arrays import FUNCTIONS
from shem.circuit.expressions.tree import Call, Constant, Expression, calls, names, nodes
from shem.circuit.scope import TARGET, WAVEFORM, Scope
from shem.circuit.sections.parameters import starting_values
from shem.circuit.sections.timing import with_fixed_signals
from shem.errors import ShemError
from shem.files.numbers import looks_like_number
from shem.files.waveforms.reader import parse_waveform
from shem.model.data import piecewise
from shem.prefixes import si


class _Capture(NamedTuple):
    """A file of waveforms, with the noise that the circuit file states for it."""

    name: str
    times: np.ndarray
    columns: dict[str, np.ndarray]
    noise: Entry | None


def _names_a_file(entry: Entry) -> bool:
    file = entry.value.get("file") if isinstance(entry.value, dict) else entry.value
    return isinstance(file, str) and not (isinstance(entry.value, dict) and looks_like_number(file))


def _weightings(circuit: Circuit, times: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the parts of the loss that the time alone decides, such as t > 1m, at the starting design."""
    if circuit.goals.loss is None or "t" not in (reached := circuit.reached(circuit.goals.loss)):
        return
    nominal = with_fixed_signals(circuit, starting_values(circuit.parameters))
    known = {name: value for name, value in nominal.items() if not np.ndim(value)} | {"t": times}

    def is_known(expression: Expression) -> bool:
        arrays = any(isinstance(node, Constant) for node in nodes(expression)) or any(calls(expression, *FUNCTIONS))
        return not arrays and names(expression) <= known.keys()

    signals = {name: signal for name, signal in circuit.signals.items() if name in reached}
    for name, signal in signals.items():
        if is_known(signal):
            known[name] = numpy_values.value(signal, known)
    waiting = [circuit.goals.loss, *(signal for name, signal in signals.items() if name not in known)]
    while waiting:
        if not is_known(part := waiting.pop()):
            waiting += part.arguments if isinstance(part, Call) else ()
        elif np.ndim(values := numpy_values.value(part, known)):
            yield np.nan_to_num(values, posinf=0, neginf=0)


class WaveformReader:
    """Reads the readout times, the targets and the waveforms, in three stages.

    It declares the names at once. `read_times` follows the parameters, since the times may use constants. `completed`
    comes last, since what is kept of a file depends on its use.
    """

    readout: np.ndarray

    def __init__(self, scope: Scope) -> None:
        self._scope, targets, waveforms = scope, scope.section("targets"), scope.section("waveforms")
        self._targets = self._capture(targets, "targets") if _names_a_file(targets) else None
        self._listed = {} if self._targets else scope.declare(targets.fields(), TARGET)
        items = [] if waveforms.value is None else waveforms.items()
        self._captures = [self._capture(item, None) for item in items]
        if self._targets:
            self._captures.append(self._targets)
        self._values: dict[str, np.ndarray] = {}
        if scope.section("data").value is None:
            if scope.files.replaced("test data"):
                raise scope.root.error("has no data for paradigm.test_data to replace. Add data: {label: last}.")
            if scope.files.replaced("data") and not self._targets:
                raise scope.root.error("has no data for paradigm.data to replace. Add data: {label: last}.")

    def _capture(self, entry: Entry, role: str | None) -> _Capture:
        short = not isinstance(entry.value, dict)
        given = {"file": entry} if short else entry.fields(("file", "noise"), required=("file",))
        name = given["file"].word()
        if role and self._scope.section("data").value is None:
            name = self._scope.files.replaced("data") or name
        with entry.blamed():
            waveform = parse_waveform(self._scope.files.read(role, name), name)
        self._scope.notes.append(waveform.description)
        self._scope.warnings += waveform.doubts
        # Where the circuit has a state `out`, the trace /out is known by its whole header, as `out_Y`.
        renamed = {key: alias for alias, key in waveform.aliases.items() if key in self._scope.kinds}
        columns = {renamed.get(key, key): values for key, values in waveform.columns.items()}
        self._scope.aliases |= waveform.aliases
        for column in self._scope.declare({key: Entry(None, name, f"the column {key}") for key in columns}, WAVEFORM):
            self._scope.define(column)
        return _Capture(name, waveform.times, columns, given.get("noise"))

    def read_times(self) -> None:
        scope, section = self._scope, self._scope.section("readout")
        if section.value is None and self._targets is not None:
            readout, most = self._targets.times, np.inf
        else:
            scope.root.fields(required=("readout",))
            readout, most = scope.numbers(section), piecewise.MOST_READOUTS
        if readout[0] < 0 or readout[-1] <= 0 or (np.diff(readout) <= 0).any() or len(readout) > most:
            raise section.error(f"must be up to {piecewise.MOST_READOUTS:,} times that rise and end after 0.")
        self.readout = readout
        for name, entry in self._listed.items():
            values = scope.array(entry)
            if values.ndim and len(values) != len(readout):
                wanted = f"a list of {len(readout)} values, one for each readout"
                raise entry.error(f"must be {wanted}, but it has {len(values)}.")
            self._values[name] = values if values.ndim else np.broadcast_to(values, len(readout))
            scope.define(name, values.shape[1:])

    def _noise(self, capture: _Capture) -> float | None:
        if capture.noise is not None and self._scope.number(capture.noise) < 0:
            raise capture.noise.error("cannot be negative.")
        return None if capture.noise is None else self._scope.number(capture.noise)

    def _report(self, capture: _Capture, findings: piecewise.Findings) -> None:
        self._scope.notes += [f"{capture.name}: {note}" for note in findings.notes]
        remedy = f"To follow every row, name the file as {{file: {capture.name}, noise: 0}}."
        self._scope.warnings += [f"{capture.name}: {doubt} {remedy}" for doubt in findings.doubts]

    def completed(self, circuit: Circuit) -> Circuit:
        """Return the circuit with its waveforms, its targets, and no more readouts than these need."""
        goals, span = circuit.goals, self.readout[-1]
        followed = circuit.reached(*circuit.equations().values(), *goals.followed().values())
        scored = circuit.reached(*([] if goals.loss is None else [goals.loss]))
        used = followed | scored | circuit.reached(*goals.measures.values(), *circuit.signals)
        waveforms = {}
        for capture in self._captures:
            if used & capture.columns.keys() and capture.times[-1] < span * (1 - 1e-6):
                self._scope.warnings.append(
                    f"{capture.name} ends at {si(capture.times[-1])}s, before the last readout at {si(span)}s. Its "
                    "last row holds from then on."
                )
            rows = slice(np.searchsorted(capture.times, span) + 1)
            for name, values in capture.columns.items():
                column = Column(capture.times[rows], values[rows])
                if name in followed:
                    with Entry(None, circuit.file, capture.name).blamed():
                        lines, findings = piecewise.follow(column.times, column.values, self._noise(capture), name)
                    column = column._replace(lines=lines)
                    self._report(capture, findings)
                if name in used:
                    waveforms[name] = column
        circuit = replace(circuit, waveforms=waveforms, targets=self._values)
        if self._targets is None or self._scope.section("readout").value is not None:
            return circuit
        return self._thinned(circuit, self._targets, {name: each for name, each in waveforms.items() if name in scored})

    @np.errstate(all="ignore")
    def _thinned(self, circuit: Circuit, capture: _Capture, scored: dict[str, Column]) -> Circuit:
        times = capture.times
        rows = {name: np.interp(times, column.times, column.values) for name, column in scored.items()}
        try:
            thinned, findings = piecewise.thin(times, rows, self._noise(capture), _weightings(circuit, times))
        except ShemError as error:
            remedy = "Give the times to compare at, as in readout: {from: 0, to: 1m, count: 1000}."
            raise ShemError(f"{circuit.file}: {capture.name}: {error} {remedy}") from None
        self._report(capture, findings)
        return circuit if thinned is None else replace(circuit, readout=thinned.times, thinned=thinned)
