"""A task's measures and loss on one chip, in NumPy."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from shem.engines.spice.measuring.simulation import ChipSimulation, Probed
from shem.engines.spice.measuring.waveform import MEASURES, Surrogate
from shem.errors import ShemError, suggest
from shem.measures.measure import SMALL_SIGNAL, Measure


class Known(dict):
    """The `p` of a task's functions: parameters, earlier measures and .meas results.

    It notes the missing ones that are read, since all that is computed from them is missing too.
    """

    def __init__(self, parameters: Mapping[str, Any], chip: ChipSimulation) -> None:
        super().__init__(parameters)
        self._chip = chip
        self.readings: dict[str, float] = {}
        self.read: list[float] = []

    def __missing__(self, name: str) -> Any:
        """A dot before a name means the .meas result, even where a measure or a parameter hides it."""
        own = name.lower().removeprefix(".")
        if name not in self.readings and not self._chip.has_meas(own):
            known = [*self, *self.readings, *(meas.name for meas in self._chip.worker.deck.meas)]
            raise ShemError(f"'{name}' is no parameter, earlier measure or .meas result. {suggest(name, known)}")
        self.read.append(self.readings[name] if name in self.readings else self._chip.meas(own))
        return np.float64(self.read[-1])

    def take(self, name: str, compute: Callable[[], Any]) -> float:
        """A number, a Guide, or NaN."""
        self.read = []
        value = compute()
        if np.size(value) != 1:
            raise ShemError(f"'{name}' must be one number for a sample, but it has the shape {np.shape(value)}.")
        guided = any(isinstance(each, Surrogate) for each in (value, *self.read))
        value = float(np.asarray(value).reshape(()))
        if not all(map(math.isfinite, (value, *self.read))):
            value = math.nan
        self.pop(name, None)  # a measure hides a parameter of its name
        self.readings[name] = Surrogate(value) if guided else value
        return self.readings[name]


def measured(
    chip: ChipSimulation,
    functions: Mapping[str, Any],
    p: Mapping[str, Any],
    u: Any,
    sources: Mapping[str, tuple[str, ...]],
) -> list[float]:
    """Each of the `functions` is a Measure or takes (y, p, u). `sources` are those that each stimulus drives."""
    known = Known(p, chip)

    def one(function: Any) -> Any:
        if not isinstance(function, Measure):
            return function(chip.ends, known, u)
        given = (each for each in function.arguments if each is not None)
        numbers = [float(each(known, u) if callable(each) else each) for each in given]
        if function.kind in SMALL_SIGNAL:
            return _small_signal(chip, function, numbers, known, u, sources[str(function.stimulus)])
        trace = chip.trace(lambda t, x: function.signal(t, x, known, u))
        if function.arguments and function.arguments[0] is None and numbers:
            numbers = [float(trace.t[0]), *numbers]
        elif function.arguments and function.arguments[-1] is None and numbers:
            numbers = [*numbers, float(trace.t[-1])]
        return MEASURES[function.kind](trace, *numbers)

    with np.errstate(all="ignore"):
        found = [known.take(name, lambda function=function: one(function)) for name, function in functions.items()]  # type: ignore[misc]
    chip.finish()
    return found


def _small_signal(
    chip: ChipSimulation, measure: Measure, numbers: list[float], p: Known, u: Any, sources: tuple
) -> float:
    stimulus = str(measure.stimulus).lower()

    def moved(values: Any, change: float) -> dict[str, Any]:
        named = values.items() if isinstance(values, dict) else ()
        return {name: value + change for name, value in named if name.lower() == stimulus}

    def signal(vectors: Mapping[str, np.ndarray], change: float) -> np.ndarray:
        """It may read the stimulus itself."""
        before = moved(p, 0.0)
        p.update(moved(p, change))
        inputs = u | moved(u, change) if isinstance(u, dict) else u
        value = measure.signal(np.zeros(1), Probed(chip, lambda: vectors), p, inputs)
        p.update(before)
        return np.asarray(value)

    return getattr(chip.responses, measure.kind)(signal, sources, *numbers)
