"""A task's measures, in the order in which they can be taken.

A measure that needs another's result, as a frequency needs the mean, is taken in a later *pass* over the same run.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial, reduce
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from shem import notices
from shem.engines.ode.equations.dynamics import Dynamics
from shem.engines.ode.equations.equation import Equation
from shem.engines.ode.equations.online import Measurement, OnlineMeasure, OnlineState, Presence, measurement
from shem.engines.ode.equations.operating_point import OperatingPoint
from shem.engines.ode.linalg.newton import Root
from shem.engines.ode.measuring import cycles, spectrum, timers, windows
from shem.engines.ode.measuring.noise import Strengths
from shem.engines.ode.measuring.small_signal import Linearisation, Question
from shem.errors import ShemError, suggest
from shem.jaxpr.safe_derivatives import with_safe_derivatives
from shem.jaxpr.traced import Depends, TracedFunction, fingerprint
from shem.measures import reductions
from shem.measures.cautions import Caution
from shem.measures.measure import Argument, Measure, Signal
from shem.measures.reductions import Run, TransientKind
from shem.measures.registry import KINDS, Reading, Value
from shem.measures.response import LinearKind
from shem.model.task import Loss, Task
from shem.model.values import as_real

Measurements = dict[str, Measurement]
AtEachCorner = Callable[[Callable[[PyTree, PyTree], PyTree]], list[PyTree]]  # evaluates a function of (p, u)

_ROOM = 1.25  # for chips and designs whose measures need more than the pilots'

_ONLINE: dict[type, type[OnlineMeasure]] = {
    reductions.Sample: windows.OnlineSample,
    reductions.Peak: windows.OnlinePeak,
    reductions.Integral: windows.OnlineIntegral,
    reductions.Swing: windows.OnlineSwing,
    reductions.Crossings: timers.OnlineCrossings,
    reductions.Cycles: cycles.OnlineCycles,
    reductions.Spectrum: spectrum.OnlineSpectrum,
    reductions.LastExcursion: timers.OnlineExcursion,
}


class MeasuredChip(NamedTuple):
    """What the measures need of one chip, beside its simulation. All but `p` and `u` is for small-signal ones."""

    p: PyTree
    u: PyTree
    changes: dict[str, dict]  # of the parameters, for each of the `stimuli`
    rest: Root | None = None  # its operating point, in units of the `sizes`
    sizes: PyTree = None
    strengths: Strengths | None = None


class _Transient(NamedTuple):
    """A measure of a waveform. Unlike a `Measure`, its kind may be a prerequisite, which has no name."""

    kind: TransientKind
    signal: Signal
    arguments: tuple[Argument, ...]
    part: int = 0  # of a kind with several. Later ones follow the first, and share its online measures


_Definition = _Transient | Measure | Loss  # a Measure is a small-signal one, and a Loss a function of (y, p, u)


class _Entry(NamedTuple):
    measure: _Definition
    needs: frozenset[str]
    passes: int  # how many must have run before it is known


def _key(name: str) -> str:
    """Return the key in `p` of an earlier pass's measure. The system's own functions never see one."""
    return f"{name} (measured)"


def _one_number(value: Value, name: str) -> Array:
    number = as_real(value, f"The measure '{name}'")
    if number.size != 1:
        raise ShemError(f"The measure '{name}' must be one number for a sample, but it has the shape {number.shape}.")
    return number.reshape(())


def _numbers(measure: _Transient | Measure, name: str, p: PyTree, u: PyTree) -> list[Array | None]:
    """Return the measure's arguments on one chip."""
    given = measure.arguments
    return [None if each is None else _one_number(each(p, u) if callable(each) else each, name) for each in given]


def measures_read(function: Callable[..., PyTree], names: Iterable[str], *arguments: PyTree) -> tuple[set[str], bool]:
    """Return the measures on which `function(measures, y, ...)` depends, and whether it depends on `y`."""
    ordered, scalar = sorted(names), jax.ShapeDtypeStruct((), jnp.result_type(float))
    traced = TracedFunction(
        function, [dict.fromkeys(ordered, scalar), *arguments], [Depends.CHIP] * (1 + len(arguments))
    )
    used = {number for operation in traced.operations for number in operation.inputs} | set(traced.results)
    read = {name for name, number in zip(ordered, traced.arguments[0], strict=True) if number in used}
    return read, bool(used.intersection(traced.arguments[1]))


def presence_of(names: Iterable[str], readings: Mapping[str, Measurement]) -> Array:
    """Return the worst presence among the named measures."""
    return reduce(jnp.maximum, (readings[name].presence for name in sorted(names)), jnp.int32(Presence.PRESENT))


def _with_prerequisites(name: str, measure: _Definition) -> dict[str, _Definition]:
    """Return a measure under its name, after its prerequisites as unreported measures of their own."""
    if isinstance(measure, Measure) and isinstance(kind := KINDS[measure.kind], TransientKind):
        measure = _Transient(kind, measure.signal, measure.arguments)
    if not isinstance(measure, _Transient) or measure.kind.prerequisite is None:
        return {name: measure}
    first = measure._replace(kind=measure.kind.prerequisite)
    earlier = {f"_{name} (first pass, {part})": first._replace(part=part) for part in range(first.kind.parts)}
    parts = (lambda p, u, key=key: p[key] for key in earlier)
    return {**earlier, name: measure._replace(arguments=(*measure.arguments, *parts))}


def _compute(name: str, function: Loss, known: dict, y: PyTree, p: PyTree, u: PyTree) -> tuple[Measurement, set[str]]:
    """Return a measure that is a function of (y, p, u), and the `known` measures on which it depends."""

    def value(known: dict, y: PyTree, p: PyTree, u: PyTree) -> Array:
        return _one_number(function(y, p | known, u), name)

    found = measurement(Reading(with_safe_derivatives(value, known, y, p, u)))
    return found, measures_read(value, known, y, p, u)[0]


class Measuring:
    """The plan by which a task's measures are taken. `passes` has the dynamics of each pass.

    `p` and `u` are the shapes of one sample's parameters and input.
    """

    def __init__(
        self, task: Task, equation: Equation, noisy: bool, p: PyTree, u: PyTree, at_each_corner: AtEachCorner
    ) -> None:
        self._system, self._shapes = equation.system, (p, u)
        rounding = 64 * float(jnp.finfo(jnp.result_type(float)).eps)
        self._run = Run(jnp, 0.0, float(self._system.readout.max()), noisy, rounding)
        self._entries: dict[str, _Entry] = {}
        self.measured = any(isinstance(each, Measure) for each in task.measures.values())
        for given in task.measures.items():
            for name, measure in _with_prerequisites(*given).items():
                if isinstance(measure, _Transient) and measure.kind.is_sized:
                    measure = self._sized(name, measure, at_each_corner)
                self._entries[name] = self._entry(name, measure) if self.measured else _Entry(measure, frozenset(), 1)
        self._online = {
            name: [] if entry.measure.part else self._online_measures(name, entry.measure)
            for name, entry in self._entries.items()
            if isinstance(entry.measure, _Transient)
        }
        self.passes = []
        for number in range(1, 1 + max([1, *(entry.passes for entry in self._entries.values())])):
            names = [name for name in self._online if self._entries[name].passes == number]
            earlier = sorted({_key(need) for name in names for need in self._entries[name].needs})
            online = [each for name in names for each in self._online[name]]
            self.passes.append(Dynamics(equation, p, u, online, earlier, self.measured))

    def _sized(self, name: str, measure: _Transient, at_each_corner: AtEachCorner) -> _Transient:
        unknown = dict.fromkeys(self._entries, np.float32(np.nan))
        found = at_each_corner(lambda p, u: _numbers(measure, name, p | unknown, u))
        return measure._replace(kind=measure.kind.sized(self._run, jax.tree.map(float, found), _ROOM))

    def _before(self, name: str) -> list[str]:
        return list(self._entries)[: list(self._entries).index(name)]

    def _output_shapes(self) -> PyTree:
        system, times = self._system, self._system.readout
        y = jax.eval_shape(lambda p, u: system.output(jnp.zeros(()), system.initial(p, u), p, u), *self._shapes)
        return jax.tree.map(lambda leaf: leaf.update(shape=(*times.shape, *leaf.shape)), y)

    def _entry(self, name: str, measure: _Definition) -> _Entry:
        def everything(known: dict, y: PyTree, t: Array, x: PyTree, p: PyTree, u: PyTree) -> PyTree:
            if not isinstance(measure, _Transient | Measure):
                return measure(y, p | known, u)
            t, x, p, u = self._system.seen(t, x, p, u)
            return measure.signal(t, x, p | known, u), _numbers(measure, name, p | known, u)

        if isinstance(measure, Measure):
            self._check_small_signal(name, measure.stimulus)
        x = jax.eval_shape(self._system.initial, *self._shapes)
        needs, reads_output = measures_read(everything, self._entries, self._output_shapes(), 0.0, x, *self._shapes)
        ready = max([0, *(self._entries[need].passes for need in needs)])
        if isinstance(measure, _Transient):
            return _Entry(measure, frozenset(needs), ready + 1)
        return _Entry(measure, frozenset(needs), max(ready, 1) if reads_output else ready)

    def _check_small_signal(self, name: str, stimulus: str | None) -> None:
        if stimulus is not None:
            self._check_stimulus(name, stimulus)
        elif not (self._system.noise or self._system.noises):
            raise ShemError(f"The measure '{name}' is of noise, but the circuit has none. Give a state its `noise`.")
        if self._system.events:
            remedy = "drive it with a sine and measure the waveform" if stimulus else "measure the waveform's rms"
            notices.warn(
                f"The measure '{name}' is a small-signal one, so it knows nothing of events. For a circuit that "
                f"works by them, such as a switched capacitor, {remedy}."
            )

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
        if stimulus in p:
            self._system.parameters.check_traceable(stimulus, f"The measure '{name}'")

    def _online_measures(self, name: str, measure: _Transient) -> list[OnlineMeasure]:
        """Return one for each of the reductions that the measure needs."""

        def shown(p: PyTree) -> PyTree:
            """Add the earlier measures. A function may look at one without depending on it."""
            unused = {each: jnp.ones(()) for each in self._before(name)}
            return p | unused | {need: p[_key(need)] for need in self._entries[name].needs}

        def signal(t: Array, x: PyTree, p: PyTree, u: PyTree) -> Array:
            return _one_number(measure.signal(t, x, shown(p), u), name)

        def reduction(index: int, p: PyTree, u: PyTree) -> reductions.Reduction:
            return measure.kind.reductions(self._run, *_numbers(measure, name, shown(p), u))[index]

        unknown = [None if each is None else np.float64(np.nan) for each in measure.arguments]
        needed = enumerate(measure.kind.reductions(self._run._replace(xp=np), *unknown))
        return [
            _ONLINE[type(each)](signal, partial(reduction, index), self._run.end, getattr(each, "bins", 0))
            for index, each in needed
        ]

    def name_of(self, online: OnlineMeasure) -> str:
        """Return the name of the task's measure that this one serves."""
        name = next(name for name, own in self._online.items() if any(each is online for each in own))
        return name[1:].partition(" (first pass)")[0] if name.endswith(" (first pass)") else name

    @property
    def stimuli(self) -> list[str]:
        """The parameters to which a small-signal measure responds."""
        named = {getattr(entry.measure, "stimulus", None) for entry in self._entries.values()}
        return [name for name in self._shapes[0] if name in named]

    def for_pass(self, number: int, p: PyTree, readings: Measurements) -> PyTree:
        """Return the parameters, with the earlier measures that this pass reads."""
        earlier = self.passes[number - 1].earlier
        return p | {_key(name): each.value for name, each in readings.items() if _key(name) in earlier}

    @property
    def linearises(self) -> bool:
        """Whether there is a small-signal measure."""
        return any(isinstance(entry.measure, Measure) for entry in self._entries.values())

    def known_after(
        self, number: int, readings: Measurements, y: PyTree, states: list[OnlineState], chip: MeasuredChip
    ) -> Measurements:
        """Return one sample's `readings`, and those that this many passes make known.

        `states` are those in which the pass's online measures ended.
        """
        readings, p, u, unread = dict(readings), chip.p, chip.u, iter(states)
        y = jax.tree.map(jnp.zeros_like, self._output_shapes()) if number == 0 and self.measured else y

        def known_to(name: str) -> dict[str, Array]:
            return {each: readings[each].value if each in readings else jnp.ones(()) for each in self._before(name)}

        def record(name: str, found: Measurement, needs: Iterable[str]) -> None:
            presence = presence_of(needs, readings)
            # What a measure notices means nothing if its arguments are missing.
            caution = None if found.caution is None else jnp.where(presence == Presence.PRESENT, found.caution, 0)
            readings[name] = Measurement(found.value, jnp.maximum(found.presence, presence), caution)

        linearisation = None
        waiting = {name: entry for name, entry in self._entries.items() if entry.passes == number}
        while waiting:
            # Small-signal measures wait until nothing else can be taken, so that as many as possible go together.
            small = {}
            for name, (measure, needs, _) in list(waiting.items()):
                if not needs <= readings.keys():
                    continue
                if isinstance(measure, Measure):
                    small[name] = self._question(name, measure, known_to(name), p, u)
                elif isinstance(measure, _Transient):
                    if not measure.part:
                        whole = self._transient(name, measure, unread, _numbers(measure, name, p | known_to(name), u))
                    record(
                        name, jax.tree.map(itemgetter(measure.part), whole) if measure.kind.parts > 1 else whole, needs
                    )
                else:
                    record(name, *_compute(name, measure, known_to(name), y, p, u))
                del waiting[name]
            if small:
                assert chip.rest is not None
                linearisation = linearisation or self._linearisation(chip, chip.rest.state)
                for name, reading in zip(small, linearisation.readings(list(small.values())), strict=True):
                    caution = jnp.where(chip.rest.found, reading.caution, int(Caution.NO_OPERATING_POINT))
                    found = measurement(reading._replace(caution=caution), chip.rest.found)
                    record(name, found, self._entries[name].needs)
        return readings

    def _linearisation(self, chip: MeasuredChip, state: Array) -> Linearisation:
        """Small-signal noise is as the system declares it where transient noise is off, as it is on a netlist."""
        system, strengths = self._system, chip.strengths
        if not self._run.noisy or strengths is None:
            strengths = Strengths(jnp.array([term.scale for term in system.noise]), 1.0)
        point = OperatingPoint(system, system.without_noises(chip.p), chip.u, chip.sizes)
        return Linearisation(point, state, chip.changes, strengths)

    def _transient(self, name: str, measure: _Transient, states: Iterator[OnlineState], numbers: list) -> Measurement:
        pairs = zip(self._online[name], measure.kind.reductions(self._run, *numbers), strict=True)
        results, valid = zip(*(online.result(next(states), reduction) for online, reduction in pairs), strict=True)
        return measurement(measure.kind.read(self._run, list(results), *numbers), reduce(jnp.logical_and, valid))

    def _signal_of(self, name: str, measure: Measure, known: dict, *point: PyTree) -> Array:
        t, x, p, u = self._system.seen(*point)
        return _one_number(measure.signal(t, x, p | {each: known[each] for each in self._before(name)}, u), name)

    @cached_property
    def _signal_keys(self) -> dict[str, int]:
        """A number for each small-signal measure. It is the same for those whose signals trace to the same code."""
        p, u = self._system.without_noises(self._shapes[0]), self._shapes[1]
        point = (dict.fromkeys(self._entries, 1.0), 0.0, jax.eval_shape(self._system.initial, p, u), p, u)
        codes: dict[tuple, int] = {}
        keys = {}
        for name, (measure, _, _) in self._entries.items():
            if isinstance(measure, Measure):
                traced = jax.make_jaxpr(partial(self._signal_of, name, measure))(*point)
                keys[name] = codes.setdefault(fingerprint(traced), len(codes))
        return keys

    def _question(self, name: str, measure: Measure, known: dict, p: PyTree, u: PyTree) -> Question:
        kind, signal = KINDS[measure.kind], partial(self._signal_of, name, measure, known)
        assert isinstance(kind, LinearKind)
        return Question(kind, self._signal_keys[name], signal, measure.stimulus, _numbers(measure, name, p | known, u))
