"""Measures of a waveform's value: at one time, or over a window."""

from shem.errors import ShemError
from shem.measures.reductions import Area, Integral, Peak, Reduction, Run, Sample, TransientKind
from shem.measures.registry import Reading, Value, ratio, register, root
from shem.prefixes import si


def _check_time(time: float, span: float) -> None:
    if not 0 <= time <= span * (1 + 1e-9):
        raise ShemError(f"The time {si(time)}s lies outside the run, which ends at the readout, {si(span)}s.")


@register
class At(TransientKind):
    name, arguments = "at", ("time",)

    def check_nominal(self, numbers: dict[str, float], span: float) -> None:
        _check_time(numbers["time"], span)

    def reductions(self, run: Run, time: Value) -> list[Reduction]:
        return [Sample(time)]

    def read(self, run: Run, results: list[Value], time: Value) -> Reading:
        return Reading(results[0])


class WindowKind(TransientKind):
    """A measure from `start` to `end`, which are None for the run's own."""

    arguments, defaults = ("start", "end"), (None, None)

    def check_nominal(self, numbers: dict[str, float], span: float) -> None:
        for time in numbers.values():
            _check_time(time, span)
        if numbers and numbers["start"] >= numbers["end"]:
            raise ShemError(f"The window of {self.name} must end after it starts.")


@register
class Highest(WindowKind):
    name, sign = "highest", 1

    def reductions(self, run: Run, *window: Value) -> list[Reduction]:
        return [Peak(*run.window(*window), of=lambda t, x: self.sign * x)]

    def read(self, run: Run, results: list[Value], *window: Value) -> Reading:
        return Reading(self.sign * results[0])


@register
class Lowest(Highest):
    name, sign = "lowest", -1


@register
class TimeIntegral(WindowKind):
    name = "integral"

    def reductions(self, run: Run, *window: Value) -> list[Reduction]:
        return [Integral(*run.window(*window))]

    def read(self, run: Run, results: list[Area], *window: Value) -> Reading:
        return Reading(results[0].integral)


@register
class Average(TimeIntegral):
    name = "average"

    def read(self, run: Run, results: list[Area], *window: Value) -> Reading:
        return Reading(ratio(run.xp, *results[0]), results[0].duration > 0)


@register
class Rms(Average):
    name = "rms"

    def reductions(self, run: Run, *window: Value) -> list[Reduction]:
        return [Integral(*run.window(*window), of=lambda t, x: x * x)]

    def read(self, run: Run, results: list[Area], *window: Value) -> Reading:
        square = super().read(run, results)
        return Reading(root(run.xp, square.value), square.present)
