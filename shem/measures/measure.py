"""`Measure` and `Spec`: what a task measures of each chip, and the limits that it must keep."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest

from shem.errors import ShemError, check_range, suggest
from shem.measures.registry import KINDS, Value

Signal = Callable[..., Value]  # from (t, x, p, u) to one number
Argument = Value | Callable[..., Value]  # a number, or a function of (p, u)


@dataclass(frozen=True, eq=False)
class Measure:
    """One number for each sample, taken from a signal's waveform or its small-signal response.

    Make one with the method of its kind, such as `Measure.highest`. Each numeric argument may also be a function of
    (p, u), and earlier measures are in `p`. A measure that does not occur on a chip is *missing*, and so is all that is
    computed from it.

    Args:
        kind: The measure's name, as in a circuit file, such as "highest".
        signal: A function of (t, x, p, u) that gives one number. On a netlist, `t` and each probe in `x` are arrays
            over the simulator's points, and it gives one number for each.
        arguments: The kind's numeric arguments, in the order of its method. Optional ones may be left out.
        stimulus: The parameter or input to which a small-signal measure responds.

    Example:
        >>> import shem
        >>> system = shem.System({"tau": 2.0}, lambda t, x, p, u: (1 - x) / p["tau"], 0.0, 4.0)
        >>> delay = shem.Measure.crossing(lambda t, x, p, u: x, 0.5)
        >>> task = shem.Task(measures={"delay": delay}, specs={"delay": shem.Spec(max=1.5)})
        >>> score = shem.MonteCarlo(system, task, shem.Solver("rk4", steps=8)).test(samples=1)
        >>> print(f"{score.measure('delay').value:.2f}")  # tau ln 2
        1.39
    """

    kind: str
    signal: Signal
    arguments: tuple[Argument, ...] = ()
    stimulus: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise ShemError(f"{self.kind!r} is no kind of measure. {suggest(self.kind, KINDS)}")
        kind = KINDS[self.kind]
        if not callable(self.signal):
            raise ShemError(f"The signal of {self.kind} must be a function of (t, x, p, u), but it is {self.signal!r}.")
        if kind.has_stimulus and not isinstance(self.stimulus, str):
            raise ShemError(f"The stimulus of {self.kind} must name a parameter or input, but it is {self.stimulus!r}.")
        if not kind.has_stimulus and self.stimulus is not None:
            raise ShemError(f"{self.kind} is no small-signal measure, so it takes no stimulus.")
        object.__setattr__(self, "arguments", self._with_defaults())
        named = zip(kind.arguments, self.arguments, strict=True)
        kind.check({name: each for name, each in named if each is not None and not callable(each)})

    def _with_defaults(self) -> tuple[Argument, ...]:
        kind, given = KINDS[self.kind], self.arguments
        required = len(kind.arguments) - len(kind.defaults)
        is_tuple = isinstance(given, tuple | list) and required <= len(given) <= len(kind.arguments)
        if not is_tuple or any(each is None for each in given[:required]):
            wanted = ", ".join([*kind.arguments[:required], *(f"[{name}]" for name in kind.arguments[required:])])
            raise ShemError(f"The arguments of {self.kind} must be the tuple ({wanted}), but they are {given!r}.")
        optional = zip_longest(given[required:], kind.defaults)
        return (*given[:required], *(default if each is None else each for each, default in optional))

    @classmethod
    def at(cls, signal: Signal, time: Argument) -> "Measure":
        """Measure the signal's value at one time, after any event there.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            time: In seconds.

        Returns:
            A measure in the signal's unit, missing if the time lies outside the run.
        """
        return cls("at", signal, (time,))

    @classmethod
    def highest(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """Measure the signal's largest value over a window of time.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            start: The window's start in seconds; by default the run's.
            end: The window's end in seconds; by default the run's.

        Returns:
            A measure in the signal's unit, missing if the window is empty or leaves the run.
        """
        return cls("highest", signal, (start, end))

    @classmethod
    def lowest(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """Measure the signal's smallest value over a window of time.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            start: The window's start in seconds; by default the run's.
            end: The window's end in seconds; by default the run's.

        Returns:
            A measure in the signal's unit, missing if the window is empty or leaves the run.
        """
        return cls("lowest", signal, (start, end))

    @classmethod
    def average(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """Measure the signal's mean over a window of time.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            start: The window's start in seconds; by default the run's.
            end: The window's end in seconds; by default the run's.

        Returns:
            A measure in the signal's unit, missing if the window is empty or leaves the run.
        """
        return cls("average", signal, (start, end))

    @classmethod
    def rms(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """Measure the signal's root mean square over a window of time.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            start: The window's start in seconds; by default the run's.
            end: The window's end in seconds; by default the run's.

        Returns:
            A measure in the signal's unit, missing if the window is empty or leaves the run.
        """
        return cls("rms", signal, (start, end))

    @classmethod
    def integral(cls, signal: Signal, start: Argument = None, end: Argument = None) -> "Measure":
        """Measure the signal's integral over a window of time.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            start: The window's start in seconds; by default the run's.
            end: The window's end in seconds; by default the run's.

        Returns:
            A measure in the signal's unit times seconds, missing if the window is empty or leaves the run.
        """
        return cls("integral", signal, (start, end))

    @classmethod
    def crossing(cls, signal: Signal, level: Argument, n: Argument = 1) -> "Measure":
        """Measure the time at which the signal rises through a level. For a falling crossing, negate both.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            level: In the signal's unit.
            n: Which crossing, counted from 1.

        Returns:
            A measure in seconds, missing if there are fewer crossings.
        """
        return cls("crossing", signal, (level, n))

    @classmethod
    def settling(cls, signal: Signal, final: Argument, band: Argument) -> "Measure":
        """Measure the last time at which the signal is further than `band` from `final`.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            final: The value to which it should settle.
            band: The largest error allowed, above 0 and in the signal's unit.

        Returns:
            A measure in seconds, missing if the signal ends outside the band.
        """
        return cls("settling", signal, (final, band))

    @classmethod
    def frequency(cls, signal: Signal) -> "Measure":
        """Measure the signal's frequency, from the rising crossings of its mean in the second half of the run.

        Where unlike cycles form a pattern, it is the frequency of that. A mean that drifts is followed.

        Args:
            signal: A function of (t, x, p, u) that gives one number.

        Returns:
            A measure in Hz, missing if the signal crosses fewer than twice there, dies away or is only noise.
        """
        return cls("frequency", signal)

    @classmethod
    def thd(cls, signal: Signal, frequency: Argument, start: Argument = None) -> "Measure":
        """Measure the total harmonic distortion of a tone: its harmonics up to the 50th, over the tone itself.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            frequency: The tone's, in Hz.
            start: The time from which the signal counts. The last whole periods after it are taken.

        Returns:
            A ratio of amplitudes, missing without a tone or a whole period of it.
        """
        return cls("thd", signal, (frequency, start))

    @classmethod
    def sndr(cls, signal: Signal, frequency: Argument, band: Argument, start: Argument = None) -> "Measure":
        """Measure the ratio of a tone to all else in a band, but for DC.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            frequency: The tone's, in Hz.
            band: The highest frequency that counts, in Hz.
            start: The time from which the signal counts. The last whole periods after it are taken.

        Returns:
            A measure in dB, missing without a tone or a whole period of it.
        """
        return cls("sndr", signal, (frequency, band, start))

    @classmethod
    def gain(cls, signal: Signal, name: str, frequency: Argument) -> "Measure":
        """Measure the magnitude of the signal's small-signal response, about the operating point at time 0.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            name: The stimulus: a parameter or input that is one number.
            frequency: In Hz, from 0 on.

        Returns:
            A measure in the signal's unit over that of the stimulus, missing without a stable operating point.
        """
        return cls("gain", signal, (frequency,), name)

    @classmethod
    def phase(cls, signal: Signal, name: str, frequency: Argument) -> "Measure":
        """Measure the phase of the signal's small-signal response, about the operating point at time 0.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            name: The stimulus: a parameter or input that is one number.
            frequency: In Hz, from 0 on.

        Returns:
            A measure in degrees from -180 to 180, missing without a stable operating point or a response.
        """
        return cls("phase", signal, (frequency,), name)

    @classmethod
    def unwrapped_phase(cls, signal: Signal, name: str, frequency: Argument) -> "Measure":
        """Measure the phase of the signal's small-signal response, followed from 0 Hz through any number of turns.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            name: The stimulus: a parameter or input that is one number.
            frequency: In Hz, from 0 on.

        Returns:
            A measure in degrees, missing without a stable operating point or a response.
        """
        return cls("unwrapped_phase", signal, (frequency,), name)

    @classmethod
    def bandwidth(cls, signal: Signal, name: str, frequency: Argument = None) -> "Measure":
        """Measure the first frequency at which the signal's small-signal response has half its power at 0 Hz.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            name: The stimulus: a parameter or input that is one number.
            frequency: In Hz. If it is given, the measure is instead the width of the band in which the response has
                half the power of its peak near there.

        Returns:
            A measure in Hz, missing if the response grows, never falls so far, or has no finite gain to fall from.
        """
        return cls("bandwidth", signal, (frequency,), name)

    @classmethod
    def unity_gain_frequency(cls, signal: Signal, name: str) -> "Measure":
        """Measure where the signal's small-signal response falls through 1: of several, that with the least margin.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            name: The stimulus: a parameter or input that is one number.

        Returns:
            A measure in Hz, missing if the response grows, or never falls through 1.
        """
        return cls("unity_gain_frequency", signal, (), name)

    @classmethod
    def phase_margin(cls, signal: Signal, name: str) -> "Measure":
        """Measure the phase margin of the loop whose gain is the signal's small-signal response, without its sign.

        Args:
            signal: The loop's return: a function of (t, x, p, u) that gives one number.
            name: The stimulus where the loop is opened: a parameter or input that is one number.

        Returns:
            A measure in degrees, negative for a lag past 180, and missing without a unity-gain frequency.
        """
        return cls("phase_margin", signal, (), name)

    @classmethod
    def gain_margin(cls, signal: Signal, name: str) -> "Measure":
        """Measure how far the gain of a loop is from the edge of stability, upwards or downwards.

        Args:
            signal: The loop's return: a function of (t, x, p, u) that gives one number.
            name: The stimulus where the loop is opened: a parameter or input that is one number.

        Returns:
            A measure in dB, negative if the closed loop is unstable, and 300 if no gain would make it so.
        """
        return cls("gain_margin", signal, (), name)

    @classmethod
    def noise_density(cls, signal: Signal, frequency: Argument) -> "Measure":
        """Measure the one-sided density of the signal's small-signal noise, about the operating point at time 0.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            frequency: In Hz, from 0 on.

        Returns:
            A measure in the signal's unit per √Hz, missing without a stable operating point.
        """
        return cls("noise_density", signal, (frequency,))

    @classmethod
    def rms_noise(cls, signal: Signal, low: Argument, high: Argument) -> "Measure":
        """Measure the root mean square of the signal's small-signal noise within a band.

        Args:
            signal: A function of (t, x, p, u) that gives one number.
            low: The band's lower end in Hz, from 0 on.
            high: Its upper end in Hz.

        Returns:
            A measure in the signal's unit, missing without a stable operating point or a finite total.
        """
        return cls("rms_noise", signal, (low, high))


@dataclass(frozen=True)
class Spec:
    """The limits that a measure must keep at every corner: a `min`, a `max` or both.

    Args:
        min: The least value that passes, in the measure's unit.
        max: The greatest value that passes.

    Example:
        >>> import numpy as np
        >>> import shem
        >>> offset = shem.Spec(-1e-3, 1e-3)
        >>> offset.is_met(np.array([0.5e-3, 2e-3, np.nan])).tolist()
        [True, False, False]
    """

    min: float | None = None
    max: float | None = None

    def __post_init__(self) -> None:
        if self.min is None and self.max is None:
            raise ShemError("A spec needs a min, a max or both.")
        for name, limit in self.limits.items():
            check_range(f"A spec's {name}", limit)
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ShemError(f"A spec's min, {self.min:g}, lies above its max, {self.max:g}.")

    @property
    def limits(self) -> dict[str, float]:
        """The limits that are given, under the keys "min" and "max"."""
        return {name: limit for name, limit in (("min", self.min), ("max", self.max)) if limit is not None}

    def is_met(self, values: Value) -> Value:
        """Return whether each value lies within the limits.

        Args:
            values: A number, or an array of any shape. NaN stands for a missing measure, and fails.

        Returns:
            Booleans of the same shape.
        """
        above = True if self.min is None else values >= self.min
        return above if self.max is None else above & (values <= self.max)
