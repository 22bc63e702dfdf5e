"""The reductions of a waveform that each engine provides, and the base of the measures that are made of them.

The ODE engine updates a reduction from step to step, and the SPICE engine takes it on the simulator's points. Each
reduces `of(t, x)`, a function of the time and the signal. If one does not exist, as where a time lies outside the run,
the engine makes the measure missing.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from shem.measures.registry import MeasureKind, Value

Transform = Callable[[Value, Value], Value]


def _signal(t: Value, x: Value) -> Value:
    return x


class Sample(NamedTuple):
    """Gives the value at `time`, after any event there."""

    time: Value
    of: Transform = _signal


class Peak(NamedTuple):
    """Gives the highest value from `start` to `end`."""

    start: Value
    end: Value
    of: Transform = _signal


class Integral(NamedTuple):
    """Gives the `Area` from `start` to `end`."""

    start: Value
    end: Value
    of: Transform = _signal


class Swing(Integral):
    """Gives the `Extent` from `start` to `end`."""


class Crossings(NamedTuple):
    """Gives the first `most` rises through 0 after the share `since` of the run, as `Rises`.

    With `hysteresis`, a rise counts only once the value has gone that share of the way from 0 to its lowest.
    """

    of: Transform
    most: Value = float("inf")
    since: float = 0.0
    hysteresis: float = 0.0


class LastExcursion(NamedTuple):
    """Gives the last `Excursion` beyond ±`band`. Its error is the largest after the share `since` of the run."""

    of: Transform
    band: Value
    since: float


Reduction = Sample | Peak | Integral | Crossings | LastExcursion


class Area(NamedTuple):
    integral: Value
    duration: Value


class Extent(NamedTuple):
    area: Area
    low: Value  # in the window
    high: Value
    travel: Value  # the furthest from its first value, in the whole run


class Rises(NamedTuple):
    number: Value
    first: Value  # a time; the run's start if there is none
    last: Value
    low: Value  # of the values
    high: Value


class Excursion(NamedTuple):
    end: Value  # the run's start if there is none
    is_over: Value
    error: Value  # only where it is not over


class Run(NamedTuple):
    """What a measure knows of the simulation. Time may be the value of a DC sweep, so `start` need not be 0."""

    xp: ModuleType
    start: float
    end: float
    noisy: bool
    rounding: float  # the share of a value that may be rounding error

    def window(self, start: Value, end: Value) -> tuple[Value, Value]:
        """Return a window's ends, with the run's own in place of None."""
        return self.start if start is None else start, self.end if end is None else end


class TransientKind(MeasureKind):
    """A measure of a waveform. It defines two methods.

    `reductions(run, *arguments)` lists the reductions that it needs. Their number and types may not depend on the
    arguments' values. `read(run, results, *arguments)` makes the measure from the list of their results.

    A `prerequisite` is measured first, with the same signal and arguments, and its value becomes one more argument.
    On equations that costs one more run.
    """

    prerequisite: "TransientKind | None" = None
    reductions: Callable[..., list[Reduction]]
