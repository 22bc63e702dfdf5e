"""The frequency response that each engine provides, and the base of the measures that are made of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from shem.measures.registry import MeasureKind, Reading, Value

Level = Callable[[Value, Value], Value]  # a real function of the response at a frequency, and of that at 0 Hz


class Scan(NamedTuple):
    """The response from far below the slowest pole to far above the fastest. It has no gradient."""

    frequencies: Value  # in Hz; the lowest is first, and the rest have no order
    values: Value
    at_dc: Value  # not finite if the response has no limit at 0 Hz


class FrequencyResponse(ABC):
    """The small-signal response of one signal to one stimulus, about a chip's operating point."""

    xp: ModuleType

    @abstractmethod
    def at(self, frequency: Value) -> Value:
        """Return the complex response at a frequency in Hz, with its gradient."""

    @abstractmethod
    def scan(self) -> Scan: ...

    @abstractmethod
    def refine(self, level: Level, scan: Scan, before: Value, after: Value, wanted: Value) -> Value:
        """Return where `level` falls through 0 between two frequencies of the scan, with its gradient.

        Where it is not `wanted`, nothing is searched, and the result means nothing.
        """

    def first_fall(self, level: Level) -> Reading:
        """Return the lowest frequency at which `level` falls through 0. It is missing unless that starts above 0."""
        xp, scan = self.xp, self.scan()
        frequencies, levels = scan.frequencies, level(scan.values, scan.at_dc)
        after = xp.where(levels < 0, frequencies, frequencies.max()).min()
        before = xp.where(frequencies < after, frequencies, frequencies[0]).max()
        falls = (levels < 0).any() & (levels[0] > 0)
        return Reading(self.refine(level, scan, before, after, falls), falls)


class SmallSignalKind(MeasureKind):
    """A measure of a `FrequencyResponse`. It defines one method, `read(response, *arguments)`.

    The engine makes it missing on a chip without an operating point.
    """

    has_stimulus = True
