"""Measures of small-signal noise: its density at a frequency, and its total in a band."""

from types import ModuleType

from shem.errors import ShemError, check_range
from shem.measures.cautions import Caution
from shem.measures.registry import Reading, Value, register, root
from shem.measures.response import Band, Density, NoiseKind


@register
class NoiseDensity(NoiseKind):
    name, arguments = "noise_density", ("frequency",)

    def check(self, numbers: dict[str, float]) -> None:
        check_range("The frequency of noise_density", numbers.get("frequency", 0), 0)

    def request(self, frequency: Value) -> Density:
        return Density(frequency)

    def read(self, xp: ModuleType, power: Value, frequency: Value) -> Reading:
        return Reading(root(xp, power), frequency >= 0, caution=(power == 0) * int(Caution.NO_NOISE))


@register
class RmsNoise(NoiseKind):
    name, arguments = "rms_noise", ("low", "high")

    def check(self, numbers: dict[str, float]) -> None:
        check_range("The lower frequency of rms_noise", numbers.get("low", 0), 0)
        if "high" in numbers and not numbers["high"] > numbers.get("low", 0):
            raise ShemError("The band of rms_noise must end above its lower frequency.")

    def request(self, low: Value, high: Value) -> Band:
        return Band(low, high)

    def read(self, xp: ModuleType, power: Value, low: Value, high: Value) -> Reading:
        is_band = (low >= 0) & (high > low)
        return Reading(root(xp, power), is_band, caution=(is_band & (power == 0)) * int(Caution.NO_NOISE))
