"""The reductions of a waveform that each engine provides, and the base of the measures that are made of them.

The ODE engine updates a reduction from step to step, and the SPICE engine takes it on the simulator's points. Each
reduces `of(t, x)`, a function of the time and the signal. If one does not exist, as where a time lies outside the run,
the engine makes the measure missing.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

from shem.measures.registry import MeasureKind, Value

Transform = Callable[[Value, Value], Value]

SWING_PARTS = 4
KEPT_RISES, KEPT_FALLS = 24, 8


def cubic_terms(u: Value) -> list[Value]:
    """Return the polynomials up to degree 3 that are orthogonal under (1 - u²)², from u = -1 to 1."""
    return [1.0, u, u * u - 1 / 7, u * (u * u - 1 / 3)]


def cubic_weights(u: Value) -> list[Value]:
    """Return the weights whose means with a signal are its coefficients in those. An oscillation adds next to none."""
    inverse_norms = (15 / 8, 105 / 8, 2205 / 32, 10395 / 32)
    return [factor * term * (1 - u * u) ** 2 for factor, term in zip(inverse_norms, cubic_terms(u), strict=True)]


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
    """Gives the first `most` rises through 0, as `Rises`."""

    of: Transform
    most: Value = float("inf")


class Cycles(NamedTuple):
    """Gives the `CycleRecord` of the rises through 0 after the share `since` of the run.

    With `hysteresis`, a rise counts only once the value has gone that share of the way from 0 to its lowest. An engine
    that cannot look ahead follows the lowest from the share `primed` on.
    """

    of: Transform
    since: float
    primed: Value
    hysteresis: float


class Spectrum(NamedTuple):
    """Gives the Fourier `Coefficients` from `start` to `end`, at so many `bins` that lie `spacing` Hz apart from 0.

    They are those of the value, less a constant that the engine chooses, times the window 1 - `hann` · cos(angle).
    That angle makes one turn from `start` to `end`.
    """

    start: Value
    end: Value
    hann: Value
    spacing: Value
    bins: int
    of: Transform = _signal


class LastExcursion(NamedTuple):
    """Gives the last `Excursion` beyond ±`band`. Its error is the largest after the share `since` of the run."""

    of: Transform
    band: Value
    since: float


Reduction = Sample | Peak | Integral | Crossings | Cycles | Spectrum | LastExcursion


class Area(NamedTuple):
    integral: Value
    duration: Value


class Extent(NamedTuple):
    area: Area
    lows: Value  # in each of the window's SWING_PARTS
    highs: Value
    travel: Value  # the furthest from its first value, in the whole run
    cubic: Value  # its coefficients in the `cubic_terms`, across the window


class Coefficients(NamedTuple):
    values: Value  # complex: the mean of the value times each bin's phasor, whose angle is 0 at the start
    mean_square: Value  # of the windowed value. This and what follows have no gradient
    sloped: Value  # the coefficient of bin 1 under the window sin(angle)
    size: Value  # the value's greatest magnitude


class Tally(NamedTuple):
    """The statistics of one number over all cycles."""

    least: Value
    greatest: Value
    mean: Value
    mean_square: Value
    change: Value  # the root mean square of that from each cycle to the next


class CycleRecord(NamedTuple):
    """A cycle runs from one rise to the next, and its *swing* is its highest value less its lowest."""

    number: Value  # of rises
    first: Value  # a time
    last: Value
    duration: Value  # from the first to the last, without a gradient
    rises: Value  # the times of the first KEPT_RISES; any beyond their number mean nothing
    falls: Value  # the last fall within each of the first KEPT_FALLS cycles
    periods: Tally
    swings: Tally
    envelope: Value  # the swings of the first cycle, of the first that ends in the later half, and of the last
    envelope_times: Value  # at which those end
    late_swing: Value  # the greatest in the later half
    rebound: Value  # the greatest ratio of a swing to an earlier one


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

    A `prerequisite` is measured first, with the same signal and arguments, and its value becomes one more argument,
    or one for each of its `parts` if it is a vector. On equations that costs one more run.
    """

    prerequisite: "TransientKind | None" = None
    parts = 1
    is_sized = False
    reductions: Callable[..., list[Reduction]]

    def sized(self, run: Run, examples: Sequence[Sequence[float | None]], room: float) -> "TransientKind":
        """Return the kind, and if it `is_sized` with `room` times as much as these examples of its arguments need.

        An argument that is not known beforehand is NaN.
        """
        return self
