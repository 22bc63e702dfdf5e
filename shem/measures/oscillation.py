"""The frequency of an oscillation, and whether there is one.

A first pass finds the level about which the signal swings. The second times its cycles about that level, and keeps
enough of them to tell an oscillation that lasts from one that dies away or is only noise, and to find a pattern.
"""

import math
from types import ModuleType

import numpy as np

from shem.measures.cautions import Caution
from shem.measures.reductions import CycleRecord, Cycles, Extent, Reduction, Run, Swing, TransientKind, cubic_terms
from shem.measures.registry import Reading, Value, ratio, register, root

_FLAT = 1e-4  # of the whole run's swing: less is the solver's own ripple
_HYSTERESIS = 0.25  # under noise, which crosses the mean many times on each edge
_DRIFT, _STRONG_DRIFT = 0.03, 0.25  # of the swing: from there on the level is a line, and a cubic
_ALIKE = 0.05  # the range of periods, as a share of their mean
_DECAY = 0.02  # of the swing in half the run: less may be the solver's own damping
_RAYLEIGH = 0.12  # the spread of the swings of noise, as a share of their mean, is more than this


class _Level(TransientKind):
    """The level in the second half of the run, as four coefficients, and then the least swing that counts.

    It is the mean, unless the signal's highs and lows move the same way through all four parts of that time, as those
    of no periodic signal can. It is missing unless the signal still swings there.
    """

    parts = 5

    def reductions(self, run: Run) -> list[Reduction]:
        return [Swing((run.start + run.end) / 2, run.end)]

    def read(self, run: Run, results: list[Extent]) -> Reading:
        xp, (area, lows, highs, travel, cubic) = run.xp, results[0]
        swing, least = highs.max() - lows.min(), _FLAT * travel + run.rounding * abs(highs.max())
        moves = xp.stack([xp.diff(lows), xp.diff(highs)])
        shift = xp.where((moves > 0).all() | (moves < 0).all(), abs(moves.sum(1)).min(), 0)
        kept = shift > swing * xp.asarray([_DRIFT, _DRIFT, _STRONG_DRIFT, _STRONG_DRIFT])
        level = xp.where(kept, cubic, xp.where(xp.arange(4) == 0, ratio(xp, *area), 0))
        return Reading(xp.append(level, least), swing > least)


def _ranges(xp: ModuleType, times: Value, number: Value) -> Value:
    """Return, for n = 1, 2, ..., the range of the intervals that span n of the first `number` times."""
    starts, spans = np.arange(len(times)), np.arange(1, (len(times) + 1) // 2)[:, None]
    known = starts + spans < xp.minimum(number, len(times))
    intervals = times[np.minimum(starts + spans, len(times) - 1)] - times
    return xp.where(known, intervals, 0).max(1) - xp.where(known, intervals, intervals[:, :1]).min(1)


def _repeats_after(run: Run, times: Value, number: Value, period: Value) -> Value:
    """Return the fewest of so many unevenly spaced `times` after which their spacing repeats, or else 1."""
    xp, ranges = run.xp, _ranges(run.xp, times, number)
    spans = np.arange(1, len(ranges) + 1)
    # Chance makes a pattern of a few noisy periods.
    is_seen = xp.minimum(number, len(times)) > spans + (np.maximum(spans, 8) if run.noisy else spans)
    repeats = is_seen & (ranges < (0.1 if run.noisy else 0.05) * ranges[0]) & (ranges[0] > _ALIKE * period)
    return xp.argmax(repeats) + 1


def _pattern(run: Run, cycles: CycleRecord) -> tuple[Value, Value]:
    """Return the number of cycles in the repeating pattern or else 1, and that pattern's period."""
    xp, rises, count = run.xp, cycles.rises, run.xp.asarray(run.xp.maximum(cycles.number - 1, 0)).astype(np.int32)
    length = _repeats_after(run, rises, cycles.number, cycles.periods.mean)
    # Even rises may still enclose pulses that are by turns wide and narrow.
    are_even = cycles.periods.greatest - cycles.periods.least <= _ALIKE * cycles.periods.mean
    length = xp.where(are_even, _repeats_after(run, cycles.falls, count, cycles.periods.mean), length)
    period = ratio(xp, cycles.duration - (rises[count % length] - rises[0]), count // length)
    lasts = abs(period - (rises[length] - rises[0])) < _ALIKE * cycles.periods.mean
    return xp.where(lasts, length, 1), xp.where(lasts, period, cycles.periods.mean)


def _decay(xp: ModuleType, earlier: Value, later: Value) -> Value:
    return xp.where((earlier > 0) & (later > 0), xp.log(ratio(xp, earlier, later) + 1e-30), 0)


def _dies(xp: ModuleType, cycles: CycleRecord, jitter: Value) -> Value:
    """Return whether the swing falls steadily towards 0, or has fallen much between its beats.

    One that settles on a limit cycle decays ever more slowly. Its rate of decay, as a line over the square of the swing
    (the law of Stuart and Landau), then falls through 0 before the swing does.
    """
    (first, middle, last), (start, halfway, end) = cycles.envelope, cycles.envelope_times
    decay = _decay(xp, first, last)
    chance = xp.minimum(3 * 2 * math.pi * jitter * xp.sqrt(cycles.number), 0.7)  # an amplitude diffuses as its phase
    is_steady = xp.log(xp.maximum(cycles.rebound, 1)) < 0.25 * decay
    early, late = (
        ratio(xp, _decay(xp, first, middle), halfway - start),
        ratio(xp, _decay(xp, middle, last), end - halfway),
    )
    to_zero = late > early * xp.minimum(ratio(xp, last, first), 0.85)
    to_zero = xp.where((start < halfway) & (halfway < end), to_zero, decay > 5 * _DECAY)
    beats_away = (cycles.number > 8) & (cycles.late_swing < 0.6 * cycles.swings.greatest)
    return xp.where(is_steady, to_zero & (decay > _DECAY + chance), beats_away)


@register
class Frequency(TransientKind):
    """Where the oscillation dies away, its surrogate is negative, by how fast."""

    name, prerequisite = "frequency", _Level()

    def reductions(self, run: Run, *level: Value) -> list[Reduction]:
        def from_level(t: Value, x: Value) -> Value:
            terms = cubic_terms((t - run.end) * (4 / (run.end - run.start)) + 1)
            return x - sum(coefficient * term for coefficient, term in zip(level[:4], terms, strict=True))

        # A level that drifts is no guide long before its time.
        primed = run.xp.where(level[1] == 0, 0.25, 0.45)
        return [Cycles(from_level, 0.5, primed, _HYSTERESIS if run.noisy else 0.0)]

    def read(self, run: Run, results: list[CycleRecord], *level: Value) -> Reading:
        xp, (cycles,) = run.xp, results
        periods, swings, rate = cycles.periods, cycles.swings, ratio(xp, cycles.number - 1, cycles.last - cycles.first)
        # What a cubic leaves of a smooth curve rises through 0 two or three times.
        swings_enough = (cycles.number >= xp.where(level[3] == 0, 2, 4)) & (swings.greatest > level[4])
        length, period = _pattern(run, cycles)
        is_plain = length == 1
        jitter = ratio(xp, periods.change, math.sqrt(2) * periods.mean) * run.noisy

        # Noise shakes the phase as much as the amplitude. A modulation, or an oscillator that starts up, does not.
        is_shaken = 2 * math.pi * jitter * swings.mean > 0.3 * swings.change
        spread = root(xp, xp.maximum(swings.mean_square - swings.mean**2, 0))
        is_noise = is_plain & is_shaken & (spread > _RAYLEIGH * swings.mean)
        decays = is_plain & _dies(xp, cycles, jitter)
        stops = run.end - cycles.last > 2 * xp.maximum(periods.greatest, period)
        are_alike = periods.greatest - periods.least <= (_ALIKE + 8 * jitter) * periods.mean
        are_alike &= (periods.least > 0.55 * periods.mean) & (periods.greatest < 1.7 * periods.mean)

        findings = [
            (xp.logical_not(swings_enough), 0),
            (is_noise, Caution.ONLY_NOISE),
            (decays | stops, Caution.DIES_AWAY),
            ((cycles.number < 4) & run.noisy, Caution.FEW_CYCLES),
            (length > 1, Caution.PATTERN),
            (xp.logical_not(are_alike), Caution.UNLIKE_PERIODS),
        ]
        caution = 0
        for holds, flag in reversed(findings):
            caution = xp.where(holds, int(flag), caution)
        present = swings_enough & xp.logical_not(is_noise | decays | stops)
        surrogate = xp.where(swings_enough & decays, -rate * abs(_decay(xp, *cycles.envelope[::2])), math.nan)
        return Reading(rate * xp.where(is_plain, 1, ratio(xp, periods.mean, period)), present, surrogate, caution)
