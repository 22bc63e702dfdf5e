"""Measures of a response as a loop's gain: its unity-gain frequency, and its margins of phase and gain.

The loop is closed with negative feedback, whatever the response's sign at 0 Hz.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

from shem.measures.registry import Reading, Value, ratio, register
from shem.measures.response import TURN, At, Inquiry, Point, Quantity, Response, Search, SmallSignalKind
from shem.measures.small_signal import BELOW_ANY_ANGLE, newton_step, search_level

NO_PHASE_CROSSOVER = 300.0  # dB: the gain margin of a loop that no gain makes unstable
_CANDIDATES = 3  # crossings that are found exactly, since the scan can rank close ones wrongly
_DB = 20 / math.log(10)  # for each unit of level


class _Crossover(NamedTuple):
    frequency: Value
    margin: Value  # in degrees
    exists: Value
    nearest: Point  # to a gain of 1, where there is none


def _rounding(response: Response) -> float:
    """Return the level or angle below which a difference may be rounding error."""
    return 256 * float(response.xp.finfo(response.scan.levels.dtype).eps)


def _at_crossing(response: Response, errors: Value, values: Value) -> Value:
    """Return the `values` where the `errors` pass through 0, within each interval of the scan."""
    before, after = abs(errors[0]), abs(errors[1])
    return values[:-1] + response.xp.diff(values) * ratio(response.xp, before, before + after)


def _gain_crossover(response: Response) -> Generator[list[At | Search], list[Point], _Crossover]:
    """Find where the gain falls through 1 with the least phase margin."""
    xp, scan = response.xp, response.scan
    above = scan.levels > _rounding(response)
    falls, phases = above[:-1] & ~above[1:], _at_crossing(response, (scan.levels[:-1], scan.levels[1:]), scan.phases)
    chosen = xp.argsort(xp.where(falls, phases, math.inf))[:_CANDIDATES]
    nearest = xp.argmin(xp.where(above[-1], -xp.arange(len(above)), -scan.levels))
    points, closest = yield [search_level(scan, chosen, 0.0, falls[chosen]), At(scan.frequencies[nearest])]
    step = newton_step(xp, points.level, points.slope.real)
    phase = scan.followed(xp, points.angle + step * points.slope.imag, phases[chosen])
    least = xp.argmin(xp.where(falls[chosen], phase, math.inf))
    return _Crossover((points.frequency * xp.exp(step))[least], 180 + xp.degrees(phase[least]), falls.any(), closest)


@register
class UnityGainFrequency(SmallSignalKind):
    """Its surrogate is the highest level if that is below 0, and else lies past the scan's end."""

    name = "unity_gain_frequency"

    def inquire(self, response: Response) -> Inquiry:
        frequency, _, exists, nearest = yield from _gain_crossover(response)
        past_end = nearest.frequency * (1 + nearest.level)
        return Reading(frequency, exists, response.xp.where(nearest.level > 0, past_end, nearest.level))


@register
class PhaseMargin(SmallSignalKind):
    """Its surrogate is negative, by how far the gain stays from 1."""

    name, least = "phase_margin", BELOW_ANY_ANGLE

    def inquire(self, response: Response) -> Inquiry:
        _, margin, exists, nearest = yield from _gain_crossover(response)
        return Reading(margin, exists, -90 * abs(nearest.level))


@register
class GainMargin(SmallSignalKind):
    """The distance in dB to the nearest gain, up or down, at which the loop is on the edge of stability.

    Its sign is that of Nyquist's criterion: the loop is stable if, while its gain is above 1, the phase crosses the odd
    multiples of 180 degrees as often upwards as downwards.
    """

    name, least = "gain_margin", BELOW_ANY_ANGLE

    def inquire(self, response: Response) -> Inquiry:
        xp, scan = response.xp, response.scan
        turns = xp.floor((scan.phases + math.pi + _rounding(response)) / TURN)
        crossed, line = xp.diff(turns), TURN * xp.maximum(turns[:-1], turns[1:]) - math.pi
        errors = scan.phases[:-1] - line, scan.phases[1:] - line
        levels = _at_crossing(response, errors, scan.levels)
        # Integrators have turned the phase before the scan begins, at an infinite gain.
        encircled = xp.where(scan.first_slope < -0.5, turns[0], 0) + (crossed * (levels > 0)).sum()
        # An unstable loop is as far from stability as its crossing of -180 degrees, whatever further turns it makes.
        counts = (crossed != 0) & ((encircled == 0) | (abs(line) < TURN))
        chosen = xp.argsort(xp.where(counts, abs(levels), math.inf))[:_CANDIDATES]
        ends = scan.frequencies[chosen], scan.frequencies[chosen + 1], errors[0][chosen], errors[1][chosen]
        points, last = yield [Search(*ends, int(Quantity.PHASE), -scan.sign, counts[chosen]), At(scan.frequencies[-1])]

        error = scan.followed(xp, points.angle, line[chosen]) - line[chosen]
        exact = points.level + newton_step(xp, error, points.slope.imag) * points.slope.real
        encircled += ((crossed * counts)[chosen] * (1.0 * (exact > 0) - (levels[chosen] > 0))).sum()
        # A response that ends on a negative constant reaches -180 degrees at infinity.
        ends_negative = (abs(scan.last_slope) < 0.01) & (xp.cos(scan.phases[-1]) < -0.999)
        distances = xp.where(xp.append(counts[chosen], ends_negative), abs(xp.append(exact, last.level)), math.inf)
        margin = xp.minimum(_DB * distances.min(), NO_PHASE_CROSSOVER)
        is_stable = (encircled == 0) & ~(ends_negative & (last.level > 0))
        return Reading(xp.where(is_stable, margin, -margin), xp.isfinite(scan.levels).all())
