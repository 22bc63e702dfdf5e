"""What reads noise that is too fast for the intervals on which it is drawn.

Straight pieces of a Wiener path hold nothing above the intervals' Nyquist frequency. The equations, linearised at the
pilots' points, tell how much of each state's noise lies there. Where that is much, the state is *underrated* between
stops. Linear equations and integrals lose nothing by that, so the states are moved by what they lack, to see whether
anything else responds. Refining cannot tell this, since such noise may stay hidden through many levels.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.engines.ode.adaptive.timeline import Timeline
from shem.engines.ode.autotune.spectrum import Points
from shem.engines.ode.compiled.programs import Programs
from shem.engines.ode.equations.controls import time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics, Noise
from shem.engines.ode.equations.formula import Held
from shem.engines.ode.equations.online import OnlineMeasure
from shem.engines.ode.measuring.windows import OnlineIntegral, OnlineSample
from shem.model.draws import Draw
from shem.model.parameters.named import Design

_MUCH = 0.2  # of a state's variance; so much is lost where its time constant is one interval
_REACH = 3.0  # deviations, by which the states are moved
_RECTIFIED = 1e-3  # the shift of a mean that matters, as a share of what is averaged
_READ = 1e-6  # and the change of a signal that does, as a share of its largest value
_MODULATED = 0.05  # and that of the strength of a state's noise
_PER_DECADE = 4  # frequencies
_AROUND_MODES = np.array([-30, -10, -3, -1, -0.5, 0, 0.5, 1, 3, 10, 30])  # in their half widths


class _Readings(NamedTuple):
    """What reads the states, at one point."""

    rates: Array
    strengths: Array  # of each state's noise
    levels: Array  # of the switches
    signals: Array  # of the online measures of all passes


class _Probe(NamedTuple):
    """One point. The states are in units of their sizes."""

    readings: _Readings  # each with three rows: where the states are moved down, left alone, and moved up
    jacobian: Array
    diffusion: Array  # [states, processes], for Wiener processes in normalised time
    windows: Array  # [online measures, 2], in normalised time; NaN for a sample that is taken at a stop


def _window(dynamics: Dynamics, chip: ChipConstants, number: int) -> list[Array]:
    arguments = chip.measure_arguments[number]
    if not isinstance(dynamics.online_measures[number], OnlineSample):
        ends = getattr(arguments, "start", 0.0), getattr(arguments, "end", dynamics.span)
        return [jnp.asarray(end / dynamics.span) for end in ends]
    t_norm = arguments.time / dynamics.span  # type: ignore[attr-defined]
    near = 4 * time_resolution(t_norm)
    t_break = Timeline(dynamics, adaptive=True).next_breakpoints(chip, t_norm - near).of_grid
    stops = jnp.append(np.ravel(dynamics.system.readout) / dynamics.span, t_break)
    return [jnp.where((abs(stops - t_norm) <= near).any(), jnp.nan, t_norm)] * 2


def _lacking(jacobian: np.ndarray, diffusion: np.ndarray, balanced: np.ndarray, steps: int) -> np.ndarray:
    """Return the deviation that each underrated state lacks, and 0 for the others."""
    nyquist, mass = np.pi * steps, np.diag(~balanced * 1.0)
    try:
        modes = np.linalg.eigvals(jacobian[np.ix_(~balanced, ~balanced)])
        decades = np.log10(100 * max(abs(modes).max(initial=0), nyquist))
        peaks = abs(modes.imag[modes.imag > 0, None]) + (1 + abs(modes.real[modes.imag > 0, None])) * _AROUND_MODES
        omegas = np.unique([0, nyquist, *np.logspace(0, decades, int(_PER_DECADE * decades)), *peaks[peaks > 0]])
        # The 1 forgets over the length of the run, so that an integrator has a variance.
        responses = np.linalg.solve((1 + 1j * omegas)[:, None, None] * mass - jacobian, diffusion[None])
    except np.linalg.LinAlgError:
        return np.zeros(len(balanced))
    density, fast = (abs(responses) ** 2).sum(2) / np.pi, omegas >= nyquist
    whole, lost = np.trapezoid(density, omegas, axis=0), np.trapezoid(density[fast], omegas[fast], axis=0)
    return np.where(lost > _MUCH * whole, np.sqrt(lost), 0)


def _bias(readings: np.ndarray) -> np.ndarray:
    """Return by how much the lacking noise would shift the mean of each reading, at each point."""
    return abs(readings[:, 0] + readings[:, 2] - 2 * readings[:, 1]) / (2 * _REACH**2)


def _responds(readings: np.ndarray) -> np.ndarray:
    """Return whether each reading shows the lacking noise, at each point."""
    change = abs(readings - readings[:, 1:2]).max(1) / _REACH
    return change > _READ * abs(readings[:, 1]).max(0, initial=0)


class FastNoise:
    def __init__(self, programs: Programs) -> None:
        self._programs, self._passes = programs, programs.measuring.passes
        self._measures: list[OnlineMeasure] = [each for own in self._passes for each in own.online_measures]

    def _probe_one(self, design: Design, sizes: Array, point: tuple[Array, ...]) -> _Probe:
        (t_norm, x, number, corner, moved), programs = point, self._programs
        p, u = programs.pilot_chip(design, number, corner=corner)
        chips = [each.chip(p, u, Draw(programs.pilot_conditions.key, 0)) for each in self._passes]
        online = [
            (*pair, n) for pair in zip(self._passes, chips, strict=True) for n in range(len(pair[0].online_measures))
        ]
        first, held = self._passes[0], Held(t_norm + time_resolution(t_norm), None)
        still, quiet = jnp.zeros_like(x), jnp.zeros(first.equation.processes)

        def rates(change: Array, wiener_rate: Array) -> Array:
            noise = Noise(jnp.asarray(programs.pilot_conditions.noise), wiener_rate * first.span**0.5)
            return first.rate(chips[0], held, t_norm, x + change * sizes, noise) / sizes

        def read(change: Array) -> _Readings:
            at = (held, t_norm, x + change * sizes)
            levels = first.levels(chips[0], *at) if first.switches else jnp.zeros(0)
            signals = jnp.array([own.terms(n, chip, *at)[0] for own, chip, n in online])
            strengths = jnp.linalg.norm(jax.jacfwd(rates, 1)(change, quiet), axis=1)
            return _Readings(rates(change, quiet), strengths, levels, signals)

        windows = jnp.array([_window(*each) for each in online]).reshape(-1, 2)
        jacobian, diffusion = jax.jacfwd(rates, (0, 1))(still, quiet)
        return _Probe(jax.vmap(read)(jnp.stack([-moved, still, moved])), jacobian, diffusion, windows)

    def _probe(self, design: Design, sizes: np.ndarray, points: Points, moved: np.ndarray) -> _Probe:
        """Return the probes of all the points, on a first axis."""
        real, function = jnp.result_type(float), self._programs.jitted(("fast noise",), lambda: self._probe_one)
        design, sizes = jax.tree.map(lambda leaf: np.asarray(leaf, real), (design, sizes))
        typed = [each.astype(real if each.dtype.kind == "f" else np.int32) for each in (*points, moved)]
        found = map(partial(function, design, sizes), zip(*typed, strict=True))
        return jax.tree.map(lambda *leaves: np.array(leaves, np.float64), *found)

    def _with_windows(self, design: Design, sizes: np.ndarray, points: Points) -> Points:
        """Return the `points`, and for each pilot one in the middle of each measure's window."""
        firsts = points.chosen(np.unique([points.chips, points.corners], axis=1, return_index=True)[1])
        windows = np.asarray(self._probe(design, sizes, firsts, 0 * firsts.states).windows)
        pilots, measures = np.nonzero(np.isfinite(windows).all(2))
        times = windows[pilots, measures].mean(1)
        nearest = abs(points.t_norms - times[:, None]).argmin(1)
        return points.followed_by(firsts.chosen(pilots)._replace(t_norms=times, states=points.states[nearest]))

    def readers(self, design: Design, sizes: np.ndarray, points: Points, steps: int) -> list[str]:
        """Return in words what reads the noise that so many intervals leave out, at any of the `points`."""
        points, balanced = self._with_windows(design, sizes, points), self._passes[0].balanced
        linear = self._probe(design, sizes, points, 0 * points.states)
        pairs = zip(linear.jacobian, linear.diffusion, strict=True)
        lacking = np.nan_to_num([_lacking(*pair, balanced, steps) for pair in pairs])
        # Unequal factors keep the noises of two like states from cancelling in their difference.
        moved = _REACH * lacking * (1 + np.sin(np.arange(len(sizes)) ** 1.5) / 3)
        readings = self._probe(design, sizes, points, moved).readings
        rates, strengths, levels, signals = jax.tree.map(np.nan_to_num, readings)
        times = points.t_norms[:, None]
        inside = (times >= linear.windows[..., 0]) & (times <= linear.windows[..., 1])
        integral = np.array([isinstance(each, OnlineIntegral) for each in self._measures], bool)
        with np.errstate(all="ignore"):
            shifted = (inside * _bias(signals)).sum(0) > _RECTIFIED * (inside * abs(signals[:, 1])).sum(0)
            reading = np.where(integral, shifted, (inside & _responds(signals)).any(0))
            terms = np.nan_to_num(abs(linear.jacobian).sum(2)) + abs(rates[:, 1])
            rectified = (_bias(rates).sum(0) > _RECTIFIED * terms.sum(0)).any()
        names = {self._programs.measuring.name_of(self._measures[n]) for n in np.flatnonzero(reading)}
        found = [f"the measure '{name}'" for name in sorted(names)]
        found += ["a threshold that it crosses"] * bool(not names and _responds(levels).any())
        found += ["the equations, in which it is rectified"] * bool(rectified)
        modulated = abs(strengths[:, 2] - strengths[:, 0]) > 2 * _REACH * _MODULATED * strengths.mean(1)
        found += ["any noise whose strength it decides"] * bool(modulated.any())
        return found + ["whatever a comparison or an event holds of it"] * bool(lacking.any() and self._may_hold())

    def _may_hold(self) -> bool:
        """Return whether the states decide any switch of the system. The intervals do not shrink towards such a one."""
        first = self._passes[0]
        return not all(each.timed().all() for each in first.formulas if each is not first.measure_formula)
