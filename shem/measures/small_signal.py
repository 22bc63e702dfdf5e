"""Measures of the small-signal response: gain, phase and bandwidth."""

import math
from types import ModuleType

from shem.errors import check_range
from shem.measures.cautions import Caution
from shem.measures.registry import Reading, Value, register
from shem.measures.response import TURN, At, Inquiry, Point, Quantity, Response, Scan, Search, SmallSignalKind

BELOW_ANY_ANGLE = -1000.0  # in degrees, or in dB
_HALF_POWER = math.log(2) / 2  # as a level
_FLAT = 0.01  # a slope
_NEAR_THE_TOP = 1e-3  # as a level


def search_level(scan: Scan, interval: Value, level: Value, wanted: Value) -> Search:
    """Return the search for a `level`, from the point of the scan that has the number `interval` to the next."""
    ends = scan.frequencies[interval], scan.frequencies[interval + 1]
    errors = scan.levels[interval] - level, scan.levels[interval + 1] - level
    return Search(*ends, *errors, int(Quantity.LEVEL), level, wanted)


def newton_step(xp: ModuleType, error: Value, slope: Value) -> Value:
    """Return the change in the logarithm of the frequency that ends a search's `error`.

    It is all but 0, and has the root's derivative by the implicit function theorem.
    """
    usable = abs(error) < 0.1 * abs(slope)
    return xp.where(usable, -error / xp.where(usable, slope, 1), 0)


def frequency_at_level(xp: ModuleType, point: Point, level: Value) -> Value:
    """Return the frequency at which the response has a `level`, from the point that was found for it."""
    return point.frequency * xp.exp(newton_step(xp, point.level - level, point.slope.real))


class AtFrequencyKind(SmallSignalKind):
    """A measure of the response at one frequency."""

    arguments = ("frequency",)

    def check_nominal(self, numbers: dict[str, float], span: float) -> None:
        check_range(f"The frequency of {self.name}", numbers["frequency"], 0)


@register
class Gain(AtFrequencyKind):
    name, scans = "gain", False

    def inquire(self, response: Response, frequency: Value) -> Inquiry:
        (point,) = yield [At(frequency)]
        return Reading(abs(point.value), frequency >= 0)


def _followed_phase(response: Response, point: Point) -> Value:
    xp, scan = response.xp, response.scan
    return scan.followed(xp, point.angle, scan.phases[scan.before(xp, point.frequency)])


@register
class Phase(AtFrequencyKind):
    name, least = "phase", BELOW_ANY_ANGLE

    def inquire(self, response: Response, frequency: Value) -> Inquiry:
        (point,) = yield [At(frequency)]
        xp, present = response.xp, (frequency >= 0) & (abs(point.value) > 0)
        # An inversion is 180 degrees, even where its imaginary part is -0.
        angle = point.angle + TURN * ((point.value.imag == 0) & (point.angle < -1))
        # The followed phase leaves an inversion out, so the two may differ by half a turn and hide nothing.
        hides_turn = present & (abs(_followed_phase(response, point) - angle) > 0.75 * TURN)
        return Reading(xp.degrees(angle), present, caution=hides_turn * int(Caution.HIDDEN_TURN))


@register
class UnwrappedPhase(AtFrequencyKind):
    """An inverting response begins at 180 degrees, as `phase` has it."""

    name, least = "unwrapped_phase", BELOW_ANY_ANGLE

    def inquire(self, response: Response, frequency: Value) -> Inquiry:
        (point,) = yield [At(frequency)]
        scan = response.scan
        present = (frequency >= 0) & (frequency <= scan.frequencies[-1]) & (abs(point.value) > 0)
        inversion = (scan.sign < 0) * response.xp.where(scan.first_slope > 0.5, -180, 180)
        return Reading(response.xp.degrees(_followed_phase(response, point)) + inversion, present)


@register
class Bandwidth(SmallSignalKind):
    """Where the response never falls so far, its surrogate lies past the scan's end, by the level that is left."""

    name, arguments, defaults = "bandwidth", ("frequency",), (None,)

    def check_nominal(self, numbers: dict[str, float], span: float) -> None:
        check_range("The frequency of bandwidth", numbers.get("frequency", 0), 0)

    def inquire(self, response: Response, frequency: Value) -> Inquiry:
        return _from_zero(response) if frequency is None else _around(response, frequency)


def _from_zero(response: Response) -> Inquiry:
    """Find the first frequency with half the power that the response has at 0 Hz."""
    xp, scan = response.xp, response.scan
    below, is_flat = scan.levels < scan.levels[0] - _HALF_POWER, abs(scan.first_slope) < _FLAT
    search = search_level(scan, xp.argmax(below[1:]), scan.levels[0] - _HALF_POWER, is_flat & below.any())
    edge, first, last = yield [search, At(scan.frequencies[0]), At(scan.frequencies[-1])]
    level = first.level - _HALF_POWER
    surrogate = xp.where(is_flat, last.frequency * (1 + last.level - level), math.nan)
    return Reading(frequency_at_level(xp, edge, level), search.wanted, surrogate)


def _bounds(xp: ModuleType, outside: Value, inside: Value) -> tuple[Value, Value]:
    """Return the nearest positions before and after `inside` that are `outside`: or else -1, and their number."""
    places = xp.arange(len(outside))
    before = xp.where(outside & (places < inside), places, -1).max()
    return before, xp.where(outside & (places > inside), places, len(outside)).min()


def _around(response: Response, frequency: Value) -> Inquiry:
    """Find the peak near a frequency, and the width of the band in which the response has half that power."""
    xp, scan = response.xp, response.scan
    frequencies, levels, last = scan.frequencies, scan.levels, len(scan.levels) - 1
    places, place = xp.arange(last + 1), scan.before(xp, frequency)
    before, after = _bounds(xp, levels < levels[place] - _HALF_POWER, place)
    top = xp.argmax(xp.where((places > before) & (places < after), levels, -math.inf))
    before, after = _bounds(xp, levels < levels[top] - _NEAR_THE_TOP, top)
    is_peak = (before >= 0) & (after <= last)
    bracket = frequencies[xp.where(is_peak, before, top)], frequencies[xp.where(is_peak, after, top)]
    (peak,) = yield [Search(*bracket, 1.0, -1.0, int(Quantity.SLOPE), 0.0, is_peak)]

    level = peak.level - _HALF_POWER
    before, after = _bounds(xp, levels < level, top)
    intervals, closed = xp.stack([before, after - 1]).clip(0, last - 1), xp.stack([before >= 0, after <= last])
    (edges,) = yield [search_level(scan, intervals, level, closed)]
    low, high = xp.where(closed, frequency_at_level(xp, edges, level), 0)
    # Mismatch may move a narrow band off the frequency. But a band that begins at 0 Hz is not around one beyond it.
    is_around = closed[0] | ((frequency <= high) & (abs(scan.first_slope) < _FLAT))
    return Reading(high - low, closed[1] & is_around & (frequency >= 0))
