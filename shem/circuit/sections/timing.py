"""Check the times of a circuit's sources, clocks, noises and measures, at the starting design. Does not load JAX."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shem.circuit.description import Circuit
from shem.circuit.expressions.numpy_values import value
from shem.circuit.expressions.tree import WAVEFORM_FUNCTIONS, WINDOWED_FUNCTIONS, Call, names, sources
from shem.circuit.sections.parameters import starting_values
from shem.errors import ShemError
from shem.prefixes import si

MAX_PERIODS = 250_000


def with_fixed_signals(circuit: Circuit, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters, the mean inputs, the first test row, and the signals that are made of these alone."""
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
        if isinstance(measure, Call) and measure.function in WAVEFORM_FUNCTIONS:
            owner = name[1:].rpartition(" ")[0] if name[-1].isdigit() and " " in name else name
            _check_measure(measure, nominal, span, f"{circuit.file}: in the measure {owner}")


def _check_measure(measure: Call, nominal: Mapping[str, Any], span: float, where: str) -> None:
    """As far as its arguments do not depend on other measures."""
    function, others = measure.function, measure.arguments[1:]
    if not others or not names(*others) <= nominal.keys():
        return
    numbers = [float(value(each, nominal)) for each in others]
    if function == "settling" and not numbers[1] > 0:
        raise ShemError(f"{where}, the band of settling must be above 0, but it is {numbers[1]:g}.")
    if function in ("gain", "phase") and not 0 <= numbers[1] < np.inf:
        raise ShemError(f"{where}, the frequency of {function} must be at least 0, but it is {numbers[1]:g}.")
    if function not in ("at", *WINDOWED_FUNCTIONS):
        return
    for time in (time for time in numbers if not 0 <= time <= span * (1 + 1e-9)):
        raise ShemError(f"{where}, the time {si(time)}s lies outside the run, which ends at the readout, {si(span)}s.")
    if len(numbers) == 2 and numbers[0] >= numbers[1]:
        raise ShemError(f"{where}, the window of {function} must end after it starts.")


def _check_period(period: Any, duration: Any, what: str) -> None:
    if not np.all((period > 0) & np.isfinite(period)):
        raise ShemError(f"{what} needs a period above 0, but it is {np.min(period):g}.")
    if np.max(duration / period) > MAX_PERIODS:
        raise ShemError(f"{what} repeats {np.max(duration / period):.3g} times, past the limit of {MAX_PERIODS:,}.")


def _check_source(source: Call, nominal: Mapping[str, Any], span: float, where: str) -> None:
    timing = source.arguments[::2] if source.function == "pwl" else source.arguments[2:]
    for name in sorted({name for argument in timing for name in names(argument)} - nominal.keys()):
        raise ShemError(f"{where}: the times of {source.function} may use only parameters and inputs, not '{name}'.")
    times = np.array(np.broadcast_arrays(*(value(argument, nominal) for argument in timing)), np.float64)
    if source.function == "pwl":
        if not (np.diff(times, axis=0) >= 0).all():
            raise ShemError(f"{where}: the times of pwl(t0, v0, t1, v1, …) must rise, but they are {times.tolist()}.")
    elif not ((times[1:4] >= 0).all() and np.isfinite(times[:4]).all()):
        raise ShemError(f"{where}: a pulse's delay must be finite, and its rise, fall and width cannot be negative.")
    elif len(times) > 4:
        _check_period(times[4], span - times[0], f"{where}: the pulse")
