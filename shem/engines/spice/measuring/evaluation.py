"""A task's measures and loss on one chip, in NumPy."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from shem.engines.spice.measuring.chip import Chip
from shem.engines.spice.measuring.simulation import ChipSimulation, Probed
from shem.engines.spice.measuring.small_signal import Signal, SweptResponse, noise_power
from shem.engines.spice.measuring.waveform import Surrogate, as_number
from shem.errors import ShemError, suggest
from shem.measures.measure import Measure
from shem.measures.reductions import TransientKind
from shem.measures.registry import KINDS, Reading, Value
from shem.measures.response import NoiseKind, SmallSignalKind


class Measured(NamedTuple):
    """Each of a task's functions on one chip: a number, a Surrogate or NaN, and a sum of `Caution` flags."""

    values: list[float]
    cautions: list[int]


class Known(dict):
    """The `p` of a task's functions: parameters, earlier measures and .meas results.

    It records the measures that are read, since all that is computed from a missing one is missing too.
    """

    def __init__(self, parameters: Mapping[str, Value], chip: Chip) -> None:
        super().__init__(parameters)
        self._chip = chip
        self.readings: dict[str, float] = {}
        self.read: list[float] = []

    def __missing__(self, name: str) -> Value:
        """Return a measure or a .meas result. A dot before a name means the .meas result, even where it is hidden."""
        own = name.lower().removeprefix(".")
        if name not in self.readings and not self._chip.has_meas(own):
            known = [*self, *self.readings, *self._chip.result_names()]
            raise ShemError(f"'{name}' is no parameter, earlier measure or .meas result. {suggest(name, known)}")
        self.read.append(self.readings[name] if name in self.readings else self._chip.meas(own))
        return np.float64(self.read[-1])

    def record(self, name: str, value: Value) -> float:
        """Store and return a measure that has just been computed: a number, a Surrogate, or NaN."""
        if np.size(value) != 1:
            raise ShemError(f"'{name}' must be one number for a sample, but it has the shape {np.shape(value)}.")
        is_surrogate = any(isinstance(each, Surrogate) for each in (value, *self.read))
        value = float(np.asarray(value).reshape(()))
        if not all(map(math.isfinite, (value, *self.read))):
            value = math.nan
        self.read = []
        self.pop(name, None)  # a measure hides a parameter of its name
        self.readings[name] = Surrogate(value) if is_surrogate else value
        return self.readings[name]


def measured(
    chip: Chip,
    functions: Mapping[str, Measure | Callable[..., Value]],
    p: Mapping[str, Value],
    u: Value,
    sources: Mapping[str, Mapping[str, tuple[str, ...]]],
) -> Measured:
    """Return the value of each Measure, or function of (y, p, u). `sources` are each bench's, for each stimulus."""
    known, cautions = Known(p, chip), dict.fromkeys(functions, 0)

    def evaluate(name: str, measure: Measure | Callable[..., Value]) -> Value:
        bench = chip.turn_to(name)
        if not isinstance(measure, Measure):
            return measure(chip.present.ends, known, u)
        reading = _reading(chip.present, measure, known, u, sources[bench])
        cautions[name] = int(reading.caution or 0)
        return as_number(reading)

    with np.errstate(all="ignore"):
        found = [known.record(name, evaluate(name, measure)) for name, measure in functions.items()]
    chip.finish()
    return Measured(found, list(cautions.values()))


def _reading(
    chip: ChipSimulation, measure: Measure, p: Known, u: Value, sources: Mapping[str, tuple[str, ...]]
) -> Reading:
    given, kind = measure.arguments, KINDS[measure.kind]
    numbers = [None if each is None else float(each(p, u) if callable(each) else each) for each in given]
    if isinstance(kind, TransientKind):
        return chip.trace(lambda t, x: measure.signal(t, x, p, u)).reading(kind, *numbers)
    signal = _at_operating_point(chip, measure, p, u)
    if isinstance(kind, SmallSignalKind):
        return SweptResponse(chip.ac, signal, sources[str(measure.stimulus)]).reading(kind, *numbers)
    assert isinstance(kind, NoiseKind)
    return kind.read(np, noise_power(chip.noise, chip.ac.linearised(signal)[1], kind.request(*numbers)), *numbers)


def _at_operating_point(chip: ChipSimulation, measure: Measure, p: Known, u: Value) -> Signal:
    """Return the measure's signal as a function of the vectors and a change of the stimulus, which it may read."""
    stimulus = str(measure.stimulus).lower()

    def moved(values: Value, change: float) -> dict[str, Value]:
        named = values.items() if isinstance(values, dict) else ()
        return {name: value + change for name, value in named if name.lower() == stimulus}

    def signal(vectors: Mapping[str, np.ndarray], change: float) -> np.ndarray:
        before = moved(p, 0.0)
        p.update(moved(p, change))
        inputs = u | moved(u, change) if isinstance(u, dict) else u
        value = measure.signal(np.zeros(1), Probed(chip, lambda: vectors), p, inputs)
        p.update(before)
        return np.asarray(value)

    return signal
