"""Measures of the small-signal response: gain, phase and bandwidth."""

import math

from shem.errors import check_range
from shem.measures.registry import Reading, Value, register
from shem.measures.response import FrequencyResponse, SmallSignalKind


class AtFrequencyKind(SmallSignalKind):
    """A measure of the response at one frequency."""

    arguments = ("frequency",)

    def check_nominal(self, numbers: dict[str, float], span: float) -> None:
        check_range(f"The frequency of {self.name}", numbers["frequency"], 0)


@register
class Gain(AtFrequencyKind):
    name = "gain"

    def read(self, response: FrequencyResponse, frequency: Value) -> Reading:
        return Reading(abs(response.at(frequency)), frequency >= 0)


@register
class Phase(AtFrequencyKind):
    name = "phase"

    def read(self, response: FrequencyResponse, frequency: Value) -> Reading:
        xp, value = response.xp, response.at(frequency)
        # An inversion is 180 degrees, even where its imaginary part is -0.
        is_minus_zero = (value.imag == 0) & xp.signbit(value.imag)
        imaginary = xp.where(is_minus_zero, value.imag + xp.finfo(value.dtype).tiny, value.imag)
        return Reading(xp.degrees(xp.arctan2(imaginary, value.real)), (frequency >= 0) & (value != 0))


@register
class Bandwidth(SmallSignalKind):
    name = "bandwidth"

    def read(self, response: FrequencyResponse) -> Reading:
        return response.first_fall(lambda value, at_dc: response.xp.log(math.sqrt(2) * abs(value) / abs(at_dc) + 1e-30))
