"""All the small-signal measures of one chip, from one linearisation about its operating point.

Measures that are ready together are served together: one Jacobian, one scan over all their responses, and one search
and one evaluation for each round of their requests. So a further measure adds little to the compiled program.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from shem.engines.ode.equations.operating_point import OperatingPoint
from shem.engines.ode.linalg.modes import growth_rate, modes
from shem.engines.ode.measuring.noise import NoiseModel, Quadrature, Spectra, Strengths
from shem.engines.ode.measuring.state_space import StateSpace, in_hertz, in_radians
from shem.measures.registry import Reading
from shem.measures.response import (
    At,
    Band,
    Density,
    Inquiry,
    LinearKind,
    NoiseKind,
    Point,
    Scan,
    Search,
    SmallSignalKind,
)
from shem.model.noise.coloured import Flicker, held_key

Tree = TypeVar("Tree")


class Question(NamedTuple):
    """One measure on one chip. Those with the same `key` have the same `signal(t, x, p, u)`."""

    kind: LinearKind
    key: Hashable
    signal: Callable[..., Array]
    stimulus: str | None
    numbers: list[Array | None]


class _Signal(NamedTuple):
    """A linearised signal. Its `b` and `d` have a column for each stimulus, and then for each of the `noises`."""

    a: Array
    b: Array
    c: Array
    d: Array
    seen: Array  # the states on which it depends, directly or through others
    poles: Array  # of those
    growth: Array


class _Response(NamedTuple):
    xp: ModuleType
    scan: Scan


def _each(function: Callable[..., Tree], rows: Sequence[tuple]) -> list[Tree]:
    """Apply a function to each row of arguments, with one copy of it in the program."""
    if len(rows) < 2:
        return [function(*row) for row in rows]
    results = jax.vmap(function)(*jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows))
    return [jax.tree.map(lambda leaf, number=number: leaf[number], results) for number in range(len(rows))]


def _each_element(function: Callable[..., Tree], models: Sequence[PyTree], requests: Sequence[PyTree]) -> list[Tree]:
    """Apply `function(model, element)` to each element of each request, whose arrays broadcast together."""
    if not requests:
        return []
    shapes = [jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(request))) for request in requests]
    sizes = list(map(math.prod, shapes))

    def joined(*leaves: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(*each).ravel() for each in zip(leaves, shapes, strict=True)])

    def repeated(*leaves: Array) -> Array:
        return jnp.concatenate([lax.broadcast(leaf, (size,)) for leaf, size in zip(leaves, sizes, strict=True)])

    results = jax.vmap(function)(jax.tree.map(repeated, *models), jax.tree.map(joined, *requests))
    parts = zip(np.cumsum(sizes), sizes, shapes, strict=True)
    return [jax.tree.map(lambda leaf, p=part: leaf[p[0] - p[1] : p[0]].reshape(p[2]), results) for part in parts]


def _closure(links: Array, start: Array) -> Array:
    """Return the states that are in `start`, or to which `links[to, from]` lead from there."""

    def spread(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return pair[0] | (links & pair[0]).any(1), pair[0]

    return lax.while_loop(lambda pair: (pair[0] != pair[1]).any(), spread, (start, jnp.zeros_like(start)))[0]


def _only(a: Array, kept: Array, diagonal: np.ndarray | float = 1.0) -> Array:
    """Return `a` with only the `kept` states coupled. Each other decays at the rate `diagonal`."""
    return jnp.where(kept & kept[:, None], a, 0) - jnp.diag(jnp.where(kept, 0, diagonal).astype(a.dtype))


class Linearisation:
    """The small-signal model of a chip about the `state` of its operating `point`.

    `changes` has the parameters' change for each stimulus that is one of them.
    """

    def __init__(self, point: OperatingPoint, state: Array, changes: dict[str, dict], strengths: Strengths) -> None:
        self._point, self._state, self._changes, self._strengths = point, state, changes, strengths
        self._signals: dict[Hashable, tuple[_Signal, list[str]]] = {}  # with the stimuli of its columns
        self._scans: dict[tuple, Scan] = {}

    def readings(self, questions: Sequence[Question]) -> list[Reading]:
        """Return the reading of each measure."""
        self._linearise([each for each in questions if not self._has(each)])
        of_noise = iter(self._noise([each for each in questions if isinstance(each.kind, NoiseKind)]))
        of_response = iter(self._responses([each for each in questions if not isinstance(each.kind, NoiseKind)]))
        return [
            each.kind.if_stable(
                jnp, next(of_noise if isinstance(each.kind, NoiseKind) else of_response), self._of(each).growth
            )
            for each in questions
        ]

    def _has(self, question: Question) -> bool:
        return question.key in self._signals and question.stimulus in (None, *self._signals[question.key][1])

    def _of(self, question: Question) -> _Signal:
        return self._signals[question.key][0]

    def _moved(self, stimuli: Iterable[tuple[str, Array]], noises: dict[str, Array]) -> tuple:
        """Return (p, u), with each stimulus changed by its amount, and with the noises held at these values."""
        p, u = self._point.chip
        for name, amount in stimuli:
            if name in self._changes:
                p = p | {key: p[key] + amount * change for key, change in self._changes[name].items()}
            else:
                u = {**u, name: u[name] + amount}
        return p | {held_key(name): value for name, value in noises.items()}, u

    def _linearise(self, questions: Sequence[Question]) -> None:
        if not questions:
            return
        point, count = self._point, len(self._state)
        signals = {each.key: each.signal for each in questions}
        earlier = [name for _, names in self._signals.values() for name in names]
        stimuli = list(dict.fromkeys([*earlier, *(each.stimulus for each in questions if each.stimulus)]))
        noises, unravel = ravel_pytree([jnp.zeros(each.shape) for each in point.system.noises.values()])

        def rates_and_signals(vector: Array) -> Array:
            y, amounts, held = jnp.split(vector, [count, count + len(stimuli)])
            values = dict(zip(point.system.noises, unravel(held), strict=True))
            chip = self._moved(zip(stimuli, amounts, strict=True), values)
            found = point.value(lambda *at: jnp.stack([signal(*at) for signal in signals.values()]), chip, y)
            return jnp.concatenate([point.rate(chip, y), found])

        jacobian = jax.jacfwd(rates_and_signals)(jnp.pad(self._state, (0, len(stimuli) + len(noises))))
        a, b = jacobian[:count, :count], jacobian[:count, count:]

        def of_signal(c: Array) -> tuple[Array, Array, Array]:
            seen = _closure(a.T != 0, c != 0)
            own = _only(a, seen, 1 - point.mass)
            poles, growing = modes(point.mass, own)
            return seen, poles, growth_rate(point.mass, own, growing)

        rows = jacobian[count:]
        for key, row, found in zip(signals, rows, _each(of_signal, [(row[:count],) for row in rows]), strict=True):
            self._signals[key] = _Signal(a, b, row[:count], row[count:], *found), stimuli

    def _state_space(self, signal: _Signal) -> StateSpace:
        """Keep the states between the signal and its one stimulus. Another, such as one that holds its value, may have
        a pole at 0 Hz."""
        kept = signal.seen & _closure(signal.a != 0, signal.b != 0)
        b, c = jnp.where(kept, signal.b, 0), jnp.where(kept, signal.c, 0)
        return StateSpace(_only(signal.a, kept), b, c, signal.d, tuple(self._point.mass))

    def _responses(self, questions: Sequence[Question]) -> list[Reading]:
        span, columns = self._point.span, {}
        for each in questions:
            signal, stimuli = self._signals[each.key]
            column = stimuli.index(str(each.stimulus))
            columns[each.key, each.stimulus] = (signal._replace(b=signal.b[:, column], d=signal.d[column]),)
        models = dict(zip(columns, _each(self._state_space, list(columns.values())), strict=True))
        kinds = [each.kind for each in questions if isinstance(each.kind, SmallSignalKind)]
        keys = [(each.key, each.stimulus) for each in questions]
        wanted = {key: None for key, kind in zip(keys, kinds, strict=True) if kind.scans and key not in self._scans}
        scans = _each(StateSpace.scan, [(models[key], columns[key][0].poles) for key in wanted])
        for key, scan in zip(wanted, scans, strict=True):
            self._scans[key] = scan._replace(frequencies=in_hertz(scan.frequencies, span))
        inquiries = [
            kind.inquire(_Response(jnp, self._scans.get(key)), *each.numbers)  # type: ignore[arg-type]
            for kind, key, each in zip(kinds, keys, questions, strict=True)
        ]
        return self._serve(inquiries, [models[key] for key in keys])

    def _serve(self, inquiries: Sequence[Inquiry], models: Sequence[StateSpace]) -> list[Reading]:
        """Answer the inquiries' requests, round by round, until each has its reading."""
        readings: dict[int, Reading] = {}
        requests = {number: next(inquiry) for number, inquiry in enumerate(inquiries)}
        while requests:
            points = iter(self._points([(models[n], each) for n, asked in requests.items() for each in asked]))
            for number, asked in list(requests.items()):
                try:
                    requests[number] = inquiries[number].send([next(points) for _ in asked])
                except StopIteration as finished:
                    readings[number] = finished.value
                    del requests[number]
        return [readings[number] for number in range(len(inquiries))]

    def _points(self, requests: Sequence[tuple[StateSpace, At | Search]]) -> list[Point]:
        span = self._point.span

        def search(model: StateSpace, asked: Search) -> Array:
            ends = {"before": in_radians(asked.before, span), "after": in_radians(asked.after, span)}
            return in_hertz(model.search(asked._replace(**ends)), span)

        def point(model: StateSpace, frequency: Array) -> Point:
            return model.point(in_radians(frequency, span))._replace(frequency=frequency)

        searches = [pair for pair in requests if isinstance(pair[1], Search)]
        found = iter(_each_element(search, [model for model, _ in searches], [asked for _, asked in searches]))
        frequencies = [asked.frequency if isinstance(asked, At) else next(found) for _, asked in requests]
        return _each_element(point, [model for model, _ in requests], frequencies)

    def _diffusion(self) -> Array:
        """Return each state's rate for a unit rate of each Wiener process."""
        point, system = self._point, self._point.system

        def columns(t: Array, x: PyTree, p: PyTree, u: PyTree) -> Array:
            if not (processes := system.processes(x)):
                return jnp.zeros((len(self._state), 0))
            white = self._strengths.white
            column = jax.vmap(lambda dw: ravel_pytree(system.diffusion(t, x, p, u, white, dw))[0], 0, 1)
            return column(jnp.eye(processes))

        return point.value(columns, point.chip, self._state) * point.span / point.sizes[:, None]

    def _noise(self, questions: Sequence[Question]) -> list[Reading]:
        if not questions:
            return []
        point, system, white = self._point, self._point.system, self._diffusion()
        spectra = Spectra.of(system, white.shape[1], *point.chip, self._strengths.coloured)
        has_flicker = any(isinstance(each, Flicker) for each in system.noises.values())

        def model(question: Question) -> NoiseModel:
            signal, stimuli = self._signals[question.key]
            b = jnp.concatenate([white, signal.b[:, len(stimuli) :]], 1)
            kept = signal.seen & _closure(signal.a != 0, (b != 0).any(1))
            d = jnp.pad(signal.d[len(stimuli) :], (white.shape[1], 0))
            return NoiseModel(_only(signal.a, kept), b, jnp.where(kept, signal.c, 0), d)

        def at(model: NoiseModel, density: Density, _: Array) -> Array:
            return model.density(point.mass, spectra, in_radians(density.frequency, point.span))

        def within(model: NoiseModel, band: Band, poles: Array) -> Array:
            low, high = (in_radians(end, point.span) for end in band)
            rule = Quadrature.over(low, high, poles, spectra, has_flicker)
            density = jax.checkpoint(lambda omega: model.density(point.mass, spectra, omega), prevent_cse=False)
            return rule.total(lax.map(density, rule.omegas), point.span)

        models = {key: model(each) for key, each in {each.key: each for each in questions}.items()}
        kinds = [each.kind for each in questions if isinstance(each.kind, NoiseKind)]
        rows = [
            (models[each.key], kind.request(*each.numbers), self._of(each).poles)
            for kind, each in zip(kinds, questions, strict=True)
        ]
        powers = {
            form: iter(_each(function, [row for row in rows if isinstance(row[1], form)]))
            for form, function in ((Density, at), (Band, within))
        }
        return [
            kind.read(jnp, next(powers[type(row[1])]), *each.numbers)
            for kind, row, each in zip(kinds, rows, questions, strict=True)
        ]
