"""Check the times of a circuit's sources, clocks, noises and measures, at the starting design. Does not load JAX."""

from collections.abc import Mapping

import numpy as np

from shem.circuit.description import Circuit
from shem.circuit.expressions.numpy_values import value
from shem.circuit.expressions.tree import Call, MeasureCall, is_measure, names, sources
from shem.circuit.sections.parameters import starting_values
from shem.errors import ShemError
from shem.measures.registry import KINDS, Value

MAX_PERIODS = 250_000


def with_fixed_signals(circuit: Circuit, parameters: Mapping[str, Value]) -> dict[str, Value]:
    """Return the parameters, the mean inputs, the first test row, and the signals that are made of these alone."""
    known = {**parameters, **{name: spec.mean for name, spec in circuit.inputs.items()}}
    known |= circuit.data.example if circuit.data else {}
    for name, signal in circuit.signals.items():
        if names(signal) <= known.keys():
            known[name] = value(signal, known)
    return known


@np.errstate(all="ignore")
def check_timing(circuit: Circuit) -> None:
    nominal, span = with_fixed_signals(circuit, starting_values(circuit.parameters)), circuit.readout[-1]
    for key, expression in circuit.dynamic().items():
        for source in sources(expression):
            _check_source(source, nominal, span, f"{circuit.file}: {key}")
    for name, event in circuit.events.items():
        where = f"{circuit.file}: events.{name}"
        start = float(value(event.start or 0.0, nominal))
        if not 0 <= start < np.inf:
            raise ShemError(f"{where}.from must be a time from 0 on, but it is {start:g}.")
        if event.every is not None:
            _check_period(value(event.every, nominal), span - start, f"{where}: the clock")
    for name, noise in circuit.noises.items():
        size, *times = (value(argument, nominal) for argument in noise.arguments)
        if not (np.all(size >= 0) and np.all(np.diff(np.broadcast_arrays(0, *times), axis=0) > 0)):
            wanted = (
                "a density from 0 on, and a band that rises from above 0" if noise.flicker else "rms ≥ 0 and tau > 0"
            )
            raise ShemError(f"{circuit.file}: noises.{name} needs {wanted}.")
    for name, measure in circuit.goals.measures.items():
        if is_measure(measure):
            owner = name[1:].rpartition(" ")[0] if name[-1].isdigit() and " " in name else name
            _check_measure(MeasureCall.of(measure), nominal, span, f"{circuit.file}: in the measure {owner}")


def _check_measure(call: MeasureCall, nominal: Mapping[str, Value], span: float, where: str) -> None:
    """Check a measure's arguments, unless they depend on other measures."""
    if not names(*call.arguments) <= nominal.keys():
        return
    kind = KINDS[call.kind]
    numbers = {name: float(value(each, nominal)) for name, each in zip(kind.arguments, call.arguments, strict=False)}
    try:
        kind.check(numbers)
        kind.check_nominal(numbers, span)
    except ShemError as error:
        raise ShemError(f"{where}: {error}") from None


def _check_period(period: Value, duration: Value, what: str) -> None:
    if not np.all((period > 0) & np.isfinite(period)):
        raise ShemError(f"{what} needs a period above 0, but it is {np.min(period):g}.")
    if np.max(duration / period) > MAX_PERIODS:
        raise ShemError(f"{what} repeats {np.max(duration / period):.3g} times, past the limit of {MAX_PERIODS:,}.")


def _check_source(source: Call, nominal: Mapping[str, Value], span: float, where: str) -> None:
    timing = source.arguments[::2] if source.function == "pwl" else source.arguments[2:]
    if varying := sorted(names(*timing) - nominal.keys()):
        raise ShemError(
            f"{where}: the times of {source.function} may use only parameters and inputs, not '{varying[0]}'."
        )
    times = np.array(np.broadcast_arrays(*(value(argument, nominal) for argument in timing)), np.float64)
    if source.function == "pwl":
        if not (np.diff(times, axis=0) >= 0).all():
            raise ShemError(f"{where}: the times of pwl(t0, v0, t1, v1, …) must rise, but they are {times.tolist()}.")
    elif not ((times[1:4] >= 0).all() and np.isfinite(times[:4]).all()):
        raise ShemError(f"{where}: a pulse's delay must be finite, and its rise, fall and width cannot be negative.")
    elif len(times) > 4:
        _check_period(times[4], span - times[0], f"{where}: the pulse")
