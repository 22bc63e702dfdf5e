"""Where a step must end, as far as the time alone decides it: at stops, on the grid, and at the step limits.

A *stop* is a readout, a source's breakpoint or a clock's tick. Its time may depend on the design. Every step covers a
fixed fraction of the way to the next stop, so the steps stretch as it moves. Differentiating them then gives the term
of each jump, with no formula for it.

The *grid* is where fixed steps end and noise is drawn. Measures have no say in a grid of noise, so a chip has the same
noise whatever is measured, and in every pass.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.adaptive.step_limits import StepLimits
from shem.engines.ode.equations.controls import Controls, time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics
from shem.engines.ode.equations.formula import Schedule, joined
from shem.engines.ode.wiener import bridge_normals, interval_normals
from shem.model.sources import next_breakpoint

_INTERVALS_PER_SEGMENT = 8  # at least, between two breakpoints
_GRADING = 0.2  # the fraction of the way to the next stop that a graded interval covers
_SHORTEST = 4  # times the time resolution, for an interval or a piece of one


class Interval(NamedTuple):
    """One interval of the grid."""

    end: Array
    length: Array


class Piece(NamedTuple):
    """One of the equal parts into which refinement cuts an interval."""

    end: Array
    number: Array  # from 0
    halvings: Array | None  # of the interval, or None in a program that never refines


class Progress(NamedTuple):
    """Where a chip stands among its stops."""

    readouts: Array  # how many it has passed
    breakpoints: Array  # how often it has passed any that the grid follows
    last_breakpoint: Array  # its normalised time
    intervals: Array  # how many have begun since then


class Breakpoints(NamedTuple):
    """The normalised times of the next breakpoint or tick, or infinity."""

    of_grid: Array  # among those that the grid follows
    of_all: Array


def _earliest(t_norm: Array, schedules: list[Schedule], shared: np.ndarray) -> Array:
    after = lax.stop_gradient(t_norm) + time_resolution(t_norm)
    times = [next_breakpoint(after, *schedule) for schedule in schedules]
    if len(shared):
        times.append(next_breakpoint(after, jnp.asarray(shared)))
    return joined(times).min() if times else jnp.asarray(jnp.inf)


def sooner(t_break: Array, goal: Array) -> Array:
    """Return the breakpoint if it comes before the `goal`. One at the goal gives way, and does not move it."""
    return jnp.where(t_break + time_resolution(goal) < goal, t_break, goal)


class Timeline:
    """The stops, the grid and the step limits of a system, under a method that is `adaptive` or not.

    With `ends_at_switches`, each switch of the time alone is a step limit, for a solver that finds no crossings.
    """

    def __init__(self, dynamics: Dynamics, adaptive: bool, ends_at_switches: bool = False) -> None:
        self._dynamics = dynamics
        self.noisy = dynamics.equation.processes > 0
        self.gridded = self.noisy or not adaptive
        measures = [] if dynamics.measure_formula is None else [dynamics.measure_formula]
        off_grid = measures if self.noisy else [] if self.gridded else dynamics.formulas
        on_grid = [formula for formula in dynamics.formulas if formula not in off_grid]
        # A burst of noise needs intervals of its own, so the grid ends at each switch of the time.
        self.grid_limits = StepLimits(dynamics, on_grid, controlled=False, at_switches=self.noisy or ends_at_switches)
        self.step_limits = StepLimits(dynamics, off_grid, controlled=adaptive, at_switches=ends_at_switches)
        self.has_stops_off_grid = self.noisy and any(formula.has_sources for formula in measures)
        self._grid_has_breakpoints = dynamics.system_has_breakpoints if self.noisy else dynamics.has_breakpoints

    def next_breakpoints(self, chip: ChipConstants, t_norm: Array) -> Breakpoints:
        dynamics = self._dynamics
        of_all = _earliest(t_norm, chip.sources + chip.clocks, dynamics.shared_breakpoints(with_measures=True))
        if not self.has_stops_off_grid:
            return Breakpoints(of_all, of_all)
        own = dynamics.system_sources(chip) + chip.clocks
        return Breakpoints(_earliest(t_norm, own, dynamics.shared_breakpoints(with_measures=False)), of_all)

    def next_readout(self, controls: Controls, progress: Progress) -> Array:
        return controls.readouts[jnp.minimum(progress.readouts, controls.reads - 1)]

    def next_interval(
        self,
        chip: ChipConstants,
        controls: Controls,
        progress: Progress,
        t_norm: Array,
        t_break: Array,
        modes: Array,
        wanted: Array,
    ) -> Interval:
        """Return the interval of the grid that begins at `t_norm`.

        A node that is much faster than the grid has too little noise. It also forgets within a few time constants, so
        intervals that shrink towards each stop and switch give it the right variance there, at the cost of a logarithm.
        """
        longest = controls.spacing[jnp.minimum(progress.readouts, controls.reads - 1)]
        if self._grid_has_breakpoints:
            segment = lax.stop_gradient(t_break) - progress.last_breakpoint
            longest = jnp.minimum(longest, segment / _INTERVALS_PER_SEGMENT)

        def part_of(way: Array, graded: Array | bool) -> Array:
            remaining = lax.stop_gradient(way)
            length = jnp.minimum(
                longest, jnp.where(graded, jnp.maximum(controls.finest, _GRADING * remaining), longest)
            )
            length = jnp.maximum(length, _SHORTEST * time_resolution(t_norm))
            return way / jnp.maximum(jnp.ceil(remaining / length - 0.01), 1)

        way = sooner(t_break, self.next_readout(controls, progress)) - t_norm
        length = part_of(way, graded=True)
        if not len(self.grid_limits.switches):
            length = length * self.grid_limits.allowed(chip, t_norm, length, modes, wanted).fraction
            return Interval(t_norm + length, length)
        horizon = jnp.where(jnp.isfinite(controls.finest), jnp.minimum(length / _GRADING, way), length)
        allowed = self.grid_limits.allowed(chip, t_norm, horizon, modes, wanted)
        limited = part_of(allowed.fraction * horizon, graded=allowed.at_switch)
        length = jnp.where((allowed.fraction < 1) & (limited < 1.02 * length), limited, length)
        return Interval(t_norm + length, length)

    def piece(self, controls: Controls, interval: Interval, t_norm: Array) -> Piece:
        """Return the piece of the interval that follows `t_norm`."""
        if controls.halvings is None:
            return Piece(interval.end, jnp.int32(0), None)
        end, length, now = lax.stop_gradient((interval.end, interval.length, t_norm))
        resolved = jnp.floor(jnp.log2(jnp.maximum(length / (_SHORTEST * time_resolution(end)), 1)))
        halvings = jnp.minimum(controls.halvings, resolved.astype(jnp.int32))
        count = 1 << halvings
        ahead = jnp.ceil((end - now - time_resolution(end)) * count / jnp.where(length > 0, length, 1))
        later = jnp.clip(ahead, 1, count).astype(jnp.int32) - 1
        return Piece(interval.end - later * interval.length / count, count - 1 - later, halvings)

    def wiener_rate(
        self, chip: ChipConstants, controls: Controls, progress: Progress, interval: Interval, piece: Piece
    ) -> Array:
        """Return dW / dt_norm. The path is straight within a piece."""
        draw = chip.draw.fork(progress.breakpoints) if self._grid_has_breakpoints else chip.draw
        number, processes = progress.intervals - 1, self._dynamics.equation.processes
        normals = interval_normals(draw, number, processes)
        if piece.halvings is not None:
            normals += bridge_normals(draw, number, processes, piece.number, piece.halvings, controls.halvings)
        long_enough = interval.length > 0
        scale = math.sqrt(self._dynamics.span) * lax.rsqrt(jnp.where(long_enough, interval.length, 1))
        return normals * jnp.where(long_enough, scale, 0)
