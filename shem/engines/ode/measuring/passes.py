"""A task's measures, in the order in which they can be taken.

A watch that needs another's result, as a frequency needs the mean, follows a later *pass* over the same run.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from shem import notices
from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.equations.equation import Equation
from shem.engines.ode.equations.online import At, Measurement, OnlineMeasure, OnlineState, Presence, measurement
from shem.engines.ode.measuring import timers, windows
from shem.engines.ode.measuring.small_signal import OperatingPoint
from shem.errors import ShemError, suggest
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.jaxpr.traced import Depends, TracedFunction
from shem.measures.measure import SMALL_SIGNAL, Measure
from shem.model.task import Task
from shem.model.values import as_real

Measurements = dict[str, Measurement]

_HYSTERESIS = 0.25


def _key(name: str) -> str:
    """Under which a watch finds a measure in `p`. The system's own functions never see one."""
    return f"{name} (measured)"


def _one_number(value: Any, name: str) -> Array:
    number = as_real(value, f"The measure '{name}'")
    if number.size != 1:
        raise ShemError(f"The measure '{name}' must be one number for a sample, but it has the shape {number.shape}.")
    return number.reshape(())


def _numbers(measure: Measure, name: str, p: Any, u: Any, defaults: tuple = (None, None)) -> list[Array]:
    given = (default if each is None else each for each, default in zip(measure.arguments, defaults, strict=False))
    return [_one_number(each(p, u) if callable(each) else each, name) for each in given]


def measures_read(function: Callable[..., Any], names: Iterable[str], *arguments: Any) -> tuple[set[str], bool]:
    """Which of the measures `function(measures, *arguments)` depends on, and whether it does on its first argument."""
    ordered, scalar = sorted(names), jax.ShapeDtypeStruct((), jnp.result_type(float))
    traced = TracedFunction(
        function, [dict.fromkeys(ordered, scalar), *arguments], [Depends.CHIP] * (1 + len(arguments))
    )
    used = {number for operation in traced.operations for number in operation.inputs} | set(traced.results)
    read = {name for name, number in zip(ordered, traced.arguments[0], strict=True) if number in used}
    return read, bool(used.intersection(traced.arguments[1]))


def presence_of(names: Iterable[str], readings: Mapping[str, Measurement]) -> Array:
    return reduce(jnp.maximum, (readings[name].presence for name in sorted(names)), jnp.int32(Presence.PRESENT))


@dataclass(frozen=True)
class _Entry:
    measure: Any  # a Measure, or a function of (y, p, u)
    needs: frozenset[str]
    passes: int  # how many must have run before it is known


def _with_means(measures: Mapping[str, Any], span: float) -> dict[str, Any]:
    """Each frequency gets the mean that it crosses as a measure of its own."""
    found = {}
    for name, measure in measures.items():
        if isinstance(measure, Measure) and measure.kind == "frequency":
            mean = f"_{name} (mean)"
            found[mean] = Measure("middle", measure.signal, (span / 2, span))
            measure = Measure("frequency", measure.signal, (lambda p, u, mean=mean: p[mean],))
        found[name] = measure
    return found


def _computed(name: str, function: Any, known: dict, y: Any, p: Any, u: Any) -> tuple[Measurement, frozenset[str]]:
    """A measure that is a function of (y, p, u), and the `known` measures on which it depends."""

    def value(known: dict, y: Any, p: Any, u: Any) -> Array:
        return _one_number(function(y, p | known, u), name)

    return measurement(with_safe_derivatives(value, known, y, p, u), True), frozenset(
        measures_read(value, known, y, p, u)[0]
    )


def _is_watched(measure: Any) -> bool:
    return isinstance(measure, Measure) and measure.kind not in SMALL_SIGNAL


class Measuring:
    """`p` and `u` are the shapes of one sample's parameters and input. `passes` has the dynamics of each pass."""

    def __init__(self, task: Task, equation: Equation, noisy: bool, p: Any, u: Any) -> None:
        self._system, self._noisy, self._shapes = equation.system, noisy, (p, u)
        self._span = float(self._system.readout.max())
        self._entries: dict[str, _Entry] = {}
        self.measured = any(isinstance(each, Measure) for each in task.measures.values())
        for name, measure in _with_means(task.measures, self._span).items():
            self._entries[name] = self._entry(name, measure) if self.measured else _Entry(measure, frozenset(), 1)
        self.passes = []
        for number in range(1, 1 + max([1, *(entry.passes for entry in self._entries.values())])):
            names = self._watched_in(number)
            earlier = sorted({_key(need) for name in names for need in self._entries[name].needs})
            self.passes.append(Dynamics(equation, p, u, [self._watch(name) for name in names], earlier, self.measured))

    def _watched_in(self, number: int) -> list[str]:
        return [name for name, each in self._entries.items() if each.passes == number and _is_watched(each.measure)]

    def _before(self, name: str) -> list[str]:
        return list(self._entries)[: list(self._entries).index(name)]

    def _output_shapes(self) -> Any:
        system, times = self._system, self._system.readout
        y = jax.eval_shape(lambda p, u: system.output(jnp.zeros(()), system.initial(p, u), p, u), *self._shapes)
        return jax.tree.map(lambda leaf: leaf.update(shape=(*times.shape, *leaf.shape)), y)

    def _entry(self, name: str, measure: Any) -> _Entry:
        def everything(known: dict, y: Any, t: Array, x: Any, p: Any, u: Any) -> Any:
            if not isinstance(measure, Measure):
                return measure(y, p | known, u)
            t, x, p, u = self._system.seen(t, x, p, u)
            return measure.signal(t, x, p | known, u), _numbers(measure, name, p | known, u, (0, 0))

        if isinstance(measure, Measure) and measure.stimulus is not None:
            self._check_stimulus(name, measure.stimulus)
        x = jax.eval_shape(self._system.initial, *self._shapes)
        needs, reads_output = measures_read(everything, self._entries, self._output_shapes(), 0.0, x, *self._shapes)
        ready = max([0, *(self._entries[need].passes for need in needs)])
        return _Entry(measure, frozenset(needs), ready + 1 if _is_watched(measure) else max(ready, reads_output))

    def _check_stimulus(self, name: str, stimulus: str) -> None:
        p, u = self._shapes
        known = {**(u if isinstance(u, Mapping) else {}), **p}
        if stimulus not in known:
            raise ShemError(
                f"The measure '{name}' responds to '{stimulus}', which is no parameter or input. "
                f"{suggest(stimulus, known)}"
            )
        if known[stimulus].size != 1:
            raise ShemError(
                f"The measure '{name}' responds to '{stimulus}', which is an array. Add a single number to it, and "
                "name that."
            )
        if self._system.events:
            notices.warn(
                f"The measure '{name}' is a small-signal one, so it knows nothing of events. For a circuit that "
                "works by them, such as a switched capacitor, drive it with a sine and measure the waveform."
            )
        if stimulus in p:
            self._system.parameters.check_traceable(stimulus, f"The measure '{name}'")

    def _watch(self, name: str) -> OnlineMeasure:
        measure, needs = self._entries[name].measure, self._entries[name].needs

        def shown(p: Any) -> Any:
            """It may look at a measure without depending on it."""
            unused = {each: jnp.ones(()) for each in self._before(name)}
            return p | unused | {need: p[_key(need)] for need in needs}

        common = (
            lambda t, x, p, u: _one_number(measure.signal(t, x, shown(p), u), name),
            lambda p, u: _numbers(measure, name, shown(p), u, (0.0, self._span)),
            self._span,
        )
        online_measures: dict[str, Callable[[], OnlineMeasure]] = {
            "at": lambda: At(*common),
            "highest": lambda: windows.Peak(*common, 1),
            "lowest": lambda: windows.Peak(*common, -1),
            "middle": lambda: windows.Middle(*common, "average"),
            "crossing": lambda: timers.Crossing(*common),
            "settling": lambda: timers.Settling(*common),
            "frequency": lambda: timers.Frequency(*common, _HYSTERESIS * self._noisy),
        }
        return online_measures.get(measure.kind, lambda: windows.Integral(*common, measure.kind))()

    @property
    def stimuli(self) -> list[str]:
        """The parameters to which a small-signal measure responds."""
        named = {getattr(entry.measure, "stimulus", None) for entry in self._entries.values()}
        return [name for name in self._shapes[0] if name in named]

    def for_pass(self, number: int, p: Any, readings: Measurements) -> Any:
        """The parameters, with the earlier measures that this pass reads."""
        earlier = self.passes[number - 1].earlier
        return p | {_key(name): each.value for name, each in readings.items() if _key(name) in earlier}

    def known_after(
        self, number: int, readings: Measurements, y: Any, memories: list[OnlineState], chip: tuple, sizes: Any
    ) -> Measurements:
        """One sample's `readings`, and those that this many passes make known.

        The `chip` is its parameters, its input, and the parameters' change for each of the `stimuli`.
        """
        readings, (p, u, _) = dict(readings), chip
        online_measures = self.passes[number - 1].online_measures if number else []
        online_states = dict(zip(self._watched_in(number), zip(online_measures, memories, strict=True), strict=True))
        y = jax.tree.map(jnp.zeros_like, self._output_shapes()) if number == 0 and self.measured else y
        point = None
        for name, entry in self._entries.items():
            if entry.passes != number:
                continue
            measure, needs = entry.measure, entry.needs
            known = {each: readings[each].value if each in readings else jnp.ones(()) for each in self._before(name)}
            if name in online_states:
                online, memory = online_states[name]
                found = online.result(memory, online.arguments(self.for_pass(number, p, readings), u))
            elif isinstance(measure, Measure):
                point = point or OperatingPoint(self._system, self._system.without_noises(p), u, sizes)
                found = self._small_signal(name, point, known, chip)
            else:
                found, needs = _computed(name, measure, known, y, p, u)
            readings[name] = Measurement(found.value, jnp.maximum(found.presence, presence_of(needs, readings)))
        return readings

    def _small_signal(self, name: str, point: OperatingPoint, known: dict, chip: tuple) -> Measurement:
        measure, system, (p, u, changes) = self._entries[name].measure, self._system, chip
        quiet, stimulus = system.without_noises(p), measure.stimulus

        def moved(amount: Array) -> tuple:
            if stimulus not in changes:
                return quiet, {**u, stimulus: u[stimulus] + amount}
            return quiet | {key: quiet[key] + amount * change for key, change in changes[stimulus].items()}, u

        def signal(*point: Any) -> Array:
            t, x, p, u = system.seen(*point)
            return _one_number(measure.signal(t, x, p | known, u), name)

        return getattr(point.response(signal, moved), measure.kind)(*_numbers(measure, name, p | known, u))
