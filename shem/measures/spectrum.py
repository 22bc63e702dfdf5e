"""Measures of a tone's purity: its harmonic distortion, and its ratio to noise and distortion.

Both take the last whole periods of the tone, so it need not be coherent with the run. From three periods on they weigh
them with Hann's window, which keeps out drifts, other tones and shaped noise. The tone, DC and each harmonic then
cover exactly three bins.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from shem.errors import ShemError, check_range
from shem.measures.cautions import Caution
from shem.measures.reductions import Coefficients, Reduction, Run, Spectrum, TransientKind
from shem.measures.registry import Reading, Value, ratio, register, root
from shem.prefixes import si

HARMONICS = 50
MOST_BINS = 8192
_UNKNOWN_BINS = 1024  # for a band that is not known beforehand, or is too wide
_SPARE_BINS = 3  # past the band, for the window's skirts
_WHOLE = 1e-6  # of a period: so little short of a whole number of them, a time counts as that
_OFF_THE_TONE = 0.1  # bins, at which the third harmonic has lost 6%
_NEGLIGIBLE = 0.02  # of the noise


class _Window(NamedTuple):
    """The last whole `periods` of a tone."""

    start: Value
    periods: Value
    hann: Value  # 1, or 0 for a rectangular window

    @classmethod
    def of(cls, run: Run, frequency: Value, start: Value) -> "_Window":
        xp, start = run.xp, run.start if start is None else start
        periods = xp.floor((run.end - start) * frequency * (1 + run.rounding) + _WHOLE)
        first = run.end - ratio(xp, periods, frequency)
        return cls(xp.where(first < run.start, run.start, first), periods, xp.where(periods >= 3, 1.0, 0))


def _power(coefficients: Value) -> Value:
    return coefficients.real**2 + coefficients.imag**2


def _is_tone(run: Run, power: Value, spectrum: Coefficients) -> Value:
    """Return whether a tone of this power is more than rounding error."""
    return power > (max(run.rounding, 1e-10) * spectrum.size) ** 2


class _ToneKind(TransientKind):
    defaults = (None,)

    def check(self, numbers: dict[str, float]) -> None:
        check_range(f"The frequency of {self.name}", numbers.get("frequency", 1), 0, above=True)

    def check_nominal(self, numbers: dict[str, float], span: float) -> None:
        start, frequency = numbers.get("start", 0.0), numbers["frequency"]
        check_range(f"The time from which {self.name} counts", start, 0)
        if (span - start) * frequency < 1 - _WHOLE:
            raise ShemError(
                f"{self.name} needs a whole period of {si(frequency)}Hz, but it counts from {si(start)}s, and the run "
                f"ends at {si(span)}s."
            )


@register
class Thd(_ToneKind):
    name, arguments = "thd", ("frequency", "start")

    def reductions(self, run: Run, frequency: Value, start: Value) -> list[Reduction]:
        window = _Window.of(run, frequency, start)
        return [Spectrum(window.start, run.end, window.hann, frequency, HARMONICS + 1)]

    def read(self, run: Run, results: list[Coefficients], frequency: Value, start: Value) -> Reading:
        xp, window, (spectrum,) = run.xp, _Window.of(run, frequency, start), results
        powers = _power(spectrum.values)
        present = (window.periods >= 1) & _is_tone(run, powers[1], spectrum)
        # Under the window's slope, a tone that is some bins off has that many times its coefficient, turned by 90°.
        offset = ratio(xp, abs((spectrum.sloped * spectrum.values[1].conj()).imag), powers[1])
        caution = (present & (window.hann * offset > _OFF_THE_TONE)) * int(Caution.OFF_THE_TONE)
        return Reading(root(xp, ratio(xp, powers[2:].sum(), powers[1])), present, caution=caution)


@register
class Sndr(_ToneKind):
    """Where the band has more than its `bins`, it is missing unless next to no power lies beyond them."""

    name, arguments, is_sized = "sndr", ("frequency", "band", "start"), True

    def __init__(self, bins: int = _UNKNOWN_BINS) -> None:
        self._bins = bins

    def check(self, numbers: dict[str, float]) -> None:
        super().check(numbers)
        if numbers.get("band", math.inf) < numbers.get("frequency", 0):
            raise ShemError("The band of sndr must reach up to its tone.")

    def sized(self, run: Run, examples: Sequence[Sequence[float | None]], room: float) -> "Sndr":
        counts = [(band or 0) * (run.end - (run.start if start is None else start)) for _, band, start in examples]
        if not all(0 < count <= MOST_BINS * (1 + _WHOLE) for count in counts):
            return Sndr()
        return Sndr(math.ceil(room * max(counts)) + 1 + _SPARE_BINS)

    def reductions(self, run: Run, frequency: Value, band: Value, start: Value) -> list[Reduction]:
        window = _Window.of(run, frequency, start)
        return [Spectrum(window.start, run.end, window.hann, ratio(run.xp, frequency, window.periods), self._bins)]

    def read(self, run: Run, results: list[Coefficients], frequency: Value, band: Value, start: Value) -> Reading:
        xp, window, (spectrum,) = run.xp, _Window.of(run, frequency, start), results
        periods, norm = xp.maximum(window.periods, 1), 1 + window.hann / 2

        def windowed(values: Value) -> Value:
            """Apply the window to all but the last of these bins."""
            return values[:-1] - window.hann / 2 * (xp.concatenate([values[1:2].conj(), values[:-2]]) + values[1:])

        # DC, the tone and its harmonics are fitted and taken out, so that each counts wholly or not at all.
        bins = xp.arange(self._bins - 1)
        lines = xp.where(bins % periods == 0, windowed(spectrum.values) / norm, 0)
        rest, powers, bins = _power(spectrum.values[:-2] - windowed(lines)) / norm, _power(lines[:-1]), bins[:-1]
        edge, sides = ratio(xp, band * periods, frequency), xp.where(bins == 0, 0.5, 1)
        tone = xp.where(bins == periods, powers, 0).sum()
        harmonics = xp.where((bins > periods) & (bins <= edge * (1 + _WHOLE)), powers, 0).sum()
        noise = (sides * xp.clip(edge - bins + 0.5, 0, 1) * rest).sum() + harmonics

        beyond = (spectrum.mean_square / 2 - (sides * _power(spectrum.values[:-2])).sum()) / norm
        is_cut = (edge > bins[-1] + 0.5) & (beyond > _NEGLIGIBLE * noise + run.rounding * spectrum.mean_square)
        is_band = (window.periods >= 1) & (band >= frequency)
        present = is_band & _is_tone(run, tone, spectrum) & xp.logical_not(is_cut)
        share = ratio(xp, noise, tone) + run.rounding**2
        return Reading(-10 * xp.log10(share), present, caution=(is_band & is_cut) * int(Caution.BAND_TOO_WIDE))
