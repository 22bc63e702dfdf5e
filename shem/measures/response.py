"""The small-signal response that each engine provides, and the bases of the measures that are made of it.

An engine *scans* a response over all frequencies, finely enough to follow its phase. A measure finds there roughly
what it wants, and then asks for exact `Point`s. It asks by `yield`, so that an engine can serve the requests of all its
measures together, with one linear solver in the compiled program.
"""

import math
from collections.abc import Callable, Generator
from enum import IntEnum
from types import ModuleType
from typing import NamedTuple, Protocol

from shem.measures.cautions import Caution
from shem.measures.registry import MeasureKind, Reading, Value, ratio

TURN = 2 * math.pi
_HALF_TURN_SLACK = 0.02  # radians


class Scan(NamedTuple):
    """The response from far below the slowest pole to far above the fastest. It has no gradient."""

    frequencies: Value  # in Hz; they rise, but may repeat
    levels: Value  # the natural logarithm of the magnitude
    phases: Value  # in radians, followed from 0 Hz, without the `sign`
    sign: Value  # 1 or -1: that of K, where the response begins as K s^m
    first_slope: Value  # of the levels over the logarithm of the frequency, which is m
    last_slope: Value

    @classmethod
    def of(cls, xp: ModuleType, frequencies: Value, values: Value) -> "Scan":
        """Follow the phase of complex `values`, which turn by less than half a turn from each to the next."""
        levels, angles = xp.log(abs(values)), xp.angle(values)

        def slope(first: Value, last: Value) -> Value:
            return ratio(xp, levels[last] - levels[first], xp.log(frequencies[last] / frequencies[first]))

        first_slope = slope(0, xp.argmax(frequencies > 1.1 * frequencies[0]))
        last_slope = slope(xp.maximum((frequencies < frequencies[-1] / 1.1).sum() - 1, 0), -1)
        half_turns = xp.round((angles[0] - xp.round(first_slope) * TURN / 4) / math.pi)
        steps = xp.diff(angles)
        turns = -xp.round(steps / TURN)
        # A root on the axis turns the phase by exactly half a turn. It counts as the limit of a damped one: a pole, to
        # which the magnitude rises, lags, and a zero leads.
        wrapped, is_peak = steps + TURN * turns, levels[:-1] > xp.concatenate([levels[:1]] * 3 + [levels])[:-4]
        wrong_way = (abs(wrapped) > math.pi - _HALF_TURN_SLACK) & (is_peak == (wrapped > 0))
        turns = xp.concatenate([xp.zeros(1), xp.cumsum(turns - xp.where(wrong_way, xp.sign(wrapped), 0))])
        phases = angles + TURN * turns - math.pi * half_turns
        return cls(frequencies, levels, phases, 1 - 2 * (half_turns % 2), first_slope, last_slope)

    def before(self, xp: ModuleType, frequency: Value) -> Value:
        """Return the position of the last point below a frequency, or else 0."""
        return (self.frequencies[1:] < frequency).sum()

    def followed(self, xp: ModuleType, angle: Value, estimate: Value) -> Value:
        """Return a value's `angle` as one of the scan's phases, on the turn that is nearest to an `estimate`."""
        angle = angle + (self.sign < 0) * math.pi
        return angle + TURN * xp.round((estimate - angle) / TURN)


class Quantity(IntEnum):
    """What a search brings to 0."""

    LEVEL = 0  # less the target
    PHASE = 1  # of the response times the target, which is 1 or -1
    SLOPE = 2


class At(NamedTuple):
    """Asks for the `Point` at a frequency in Hz. The point's gradient includes that of the frequency."""

    frequency: Value


class Search(NamedTuple):
    """Asks for the `Point` between two frequencies at which a `quantity` is 0. Its fields broadcast together.

    Where it is not `wanted`, nothing is searched, and the point means nothing.
    """

    before: Value
    after: Value
    at_before: Value  # an estimate of the quantity there, with the right sign
    at_after: Value
    quantity: Value
    target: Value
    wanted: Value

    def error(self, xp: ModuleType, value: Value, slope: Value) -> Value:
        """Return the quantity for this response and its slope, signed so that it falls through 0."""
        of_phase = xp.where(self.quantity == Quantity.PHASE, xp.angle(value * self.target), slope.real)
        error = xp.where(self.quantity == Quantity.LEVEL, xp.log(abs(value)) - self.target, of_phase)
        return xp.where(self.at_before > self.at_after, error, -error)


class Point(NamedTuple):
    """The response at a frequency. After a `Search`, its gradient is that at a fixed frequency."""

    frequency: Value
    value: Value
    level: Value  # the natural logarithm of its magnitude
    angle: Value
    slope: Value  # of its complex logarithm over that of the frequency, after a search; it has no gradient


Inquiry = Generator[list[At | Search], list[Point], Reading]


class Response(Protocol):
    """The small-signal response of one signal to one stimulus, about a chip's operating point."""

    @property
    def xp(self) -> ModuleType: ...

    @property
    def scan(self) -> Scan: ...


class LinearKind(MeasureKind):
    """A measure of the circuit as it is linearised about its operating point.

    Attributes:
        least: A value below any limit that it may have. The surrogate of an unstable chip lies below that.
    """

    least = 0.0

    def if_stable(self, xp: ModuleType, reading: Reading, growth: Value) -> Reading:
        """Return the reading, or a missing one if the signal has a `growth`, in time constants of a run, above 0."""
        value, present, surrogate, caution = reading
        grows = growth > 0
        surrogate = xp.where(
            grows, self.least - xp.log1p(xp.maximum(growth, 0)), math.nan if surrogate is None else surrogate
        )
        caution = xp.where(grows, int(Caution.UNSTABLE), 0 if caution is None else caution)
        return Reading(value, present & xp.logical_not(grows), surrogate, caution)


class SmallSignalKind(LinearKind):
    """A measure of a `Response`. It defines one generator, `inquire(response, *arguments)`.

    That yields lists of requests, is sent a point for each, and returns the reading. Unless it `scans`, it may not
    look at the response's scan.
    """

    has_stimulus = True
    scans = True
    inquire: Callable[..., Inquiry]


class Density(NamedTuple):
    """Asks for the one-sided power density of a signal's noise at a frequency in Hz."""

    frequency: Value


class Band(NamedTuple):
    """Asks for the power of a signal's noise between two frequencies in Hz."""

    low: Value
    high: Value


class NoiseKind(LinearKind):
    """A measure of small-signal noise. It defines `request(*arguments)` and `read(xp, power, *arguments)`."""

    request: Callable[..., Density | Band]
