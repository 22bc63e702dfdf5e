"""Measures that time a waveform: a crossing and settling."""

import math

from shem.errors import ShemError, check_range
from shem.measures.reductions import Crossings, Excursion, LastExcursion, Reduction, Rises, Run, TransientKind
from shem.measures.registry import Reading, Value, ratio, register

_LAST_PART = 0.75  # of the run: from there on, the error of a signal that never settles makes its surrogate


@register
class Crossing(TransientKind):
    """Its surrogate lies past the run's end: at the pace of the crossings so far, or by the gap to the level."""

    name, arguments, defaults, counts = "crossing", ("level", "n"), (1,), ("n",)

    def check(self, numbers: dict[str, float]) -> None:
        n = numbers.get("n", 1)
        if not (n >= 1 and n % 1 == 0):
            raise ShemError(f"Crossings are counted from 1 in whole numbers, but number {n:g} is asked for.")

    def reductions(self, run: Run, level: Value, n: Value) -> list[Reduction]:
        return [Crossings(lambda t, x: x - level, most=n)]

    def read(self, run: Run, results: list[Rises], level: Value, n: Value) -> Reading:
        xp, (rises,), is_count = run.xp, results, (n >= 1) & (n < math.inf)
        at_this_pace = ratio(xp, (rises.last - run.start) * (n - rises.number), rises.number)
        gap = ratio(xp, xp.maximum(xp.maximum(rises.low, -rises.high), 0), rises.high - rises.low)
        surrogate = run.end + at_this_pace + (run.end - run.start) * xp.log1p(gap)
        return Reading(rises.last, is_count & (rises.number >= n), xp.where(is_count, surrogate, math.nan))


@register
class Settling(TransientKind):
    """Its surrogate lies past the run's end, by the logarithm of the late error over the band."""

    name, arguments = "settling", ("final", "band")

    def check(self, numbers: dict[str, float]) -> None:
        check_range("The band of a settling time", numbers.get("band", 1), 0, above=True)

    def reductions(self, run: Run, final: Value, band: Value) -> list[Reduction]:
        return [LastExcursion(lambda t, x: x - final, band, _LAST_PART)]

    def read(self, run: Run, results: list[Excursion], final: Value, band: Value) -> Reading:
        xp, (excursion,) = run.xp, results
        surrogate = run.end + (run.end - run.start) * xp.log(xp.maximum(ratio(xp, excursion.error, band), 1))
        return Reading(excursion.end, excursion.is_over, xp.where(band > 0, surrogate, math.nan))
