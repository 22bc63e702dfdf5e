"""Measures of a chip's waveforms and small-signal response, and the specs that limit them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from shem.errors import ShemError, check_range

Signal = Callable[[Any, Any, dict[str, Any], Any], Any]  # from (t, x, p, u) to one number
Argument = Any  # a number, or a function of (p, u)

SMALL_SIGNAL = ("gain", "phase", "bandwidth")


@dataclass(frozen=True, eq=False)
class Measure:
    """One number for each sample, taken from `signal(t, x, p, u)` by one of the methods below.

    Their other arguments are numbers, or functions of (p, u). Earlier measures are in `p`. A measure that does not
    occur on a chip is *missing*, and so is all that is computed from it.

        peak = shem.Measure.highest(lambda t, x, p, u: x["out"])
        task = shem.Task(None, measures={"peak": peak}, specs={"peak": shem.Spec(max=1.05)})
    """

    kind: str
    signal: Signal
    arguments: tuple[Argument, ...] = ()
    stimulus: str | None = None  # the parameter or input to which a small-signal measure responds

    def __post_init__(self) -> None:
        if not callable(self.signal):
            raise ShemError(f"The signal of {self.kind} must be a function of (t, x, p, u), but it is {self.signal!r}.")

    @classmethod
    def at(cls, signal: Signal, time: Argument) -> "Measure":
        """Its value at that time, after any event there."""
        return cls("at", signal, (time,))

    @classmethod
    def highest(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """Its largest value from `start` to `end`, by default in the whole run."""
        return cls("highest", signal, (start, end))

    @classmethod
    def lowest(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """Its smallest value from `start` to `end`."""
        return cls("lowest", signal, (start, end))

    @classmethod
    def average(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """Its mean from `start` to `end`."""
        return cls("average", signal, (start, end))

    @classmethod
    def rms(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """The root of its mean square from `start` to `end`."""
        return cls("rms", signal, (start, end))

    @classmethod
    def integral(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """Its integral from `start` to `end`."""
        return cls("integral", signal, (start, end))

    @classmethod
    def crossing(cls, signal: Signal, level: Argument, n: Argument = 1) -> "Measure":
        """The time at which it rises through `level` for the n-th time."""
        if not callable(n) and (n < 1 or n != int(n)):
            raise ShemError(f"Crossings are counted from 1 in whole numbers, but number {n:g} is asked for.")
        return cls("crossing", signal, (level, n))

    @classmethod
    def settling(cls, signal: Signal, final: Argument, band: Argument) -> "Measure":
        """The last time at which it is further than `band` from `final`."""
        if not callable(band):
            check_range("The band of a settling time", band, 0, above=True)
        return cls("settling", signal, (final, band))

    @classmethod
    def frequency(cls, signal: Signal) -> "Measure":
        """From the rising crossings of its mean, in the second half of the run."""
        return cls("frequency", signal)

    @classmethod
    def gain(cls, signal: Signal, name: str, frequency: Argument) -> "Measure":
        """The size of its small-signal response to the parameter or input `name`, about the operating point."""
        return cls("gain", signal, (frequency,), name)

    @classmethod
    def phase(cls, signal: Signal, name: str, frequency: Argument) -> "Measure":
        """The phase of that response, from -180 to 180 degrees."""
        return cls("phase", signal, (frequency,), name)

    @classmethod
    def bandwidth(cls, signal: Signal, name: str) -> "Measure":
        """The first frequency at which that response has fallen to half its power at 0 Hz."""
        return cls("bandwidth", signal, (), name)


@dataclass(frozen=True)
class Spec:
    """The limits that a measure must keep at every corner: a `min`, a `max` or both.

    specs = {"gain": shem.Spec(min=100), "offset": shem.Spec(-1e-3, 1e-3)}
    """

    min: float | None = None
    max: float | None = None

    def __post_init__(self) -> None:
        if self.min is None and self.max is None:
            raise ShemError("A spec needs a min, a max or both.")
        for name, limit in self.limits.items():
            check_range(f"A spec's {name}", limit)
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ShemError(f"A spec's min, {self.min:g}, lies above its max, {self.max:g}.")

    @property
    def limits(self) -> dict[str, float]:
        return {name: limit for name, limit in (("min", self.min), ("max", self.max)) if limit is not None}

    def is_met(self, values: Any) -> Any:
        """NaN, which stands for a missing measure, never is."""
        above = True if self.min is None else values >= self.min
        return above if self.max is None else above & (values <= self.max)
