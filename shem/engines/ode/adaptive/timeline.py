"""Where a step must end, as far as the time alone decides it: at stops, on the grid, and at the step limits.

A *stop* is a readout, a source's breakpoint or a clock's tick. Its time may depend on the design. Every step covers a
fixed fraction of the way to the next stop, so the steps stretch as it moves. Differentiating them then gives the term
of each jump, with no formula for it. The *grid* is where fixed steps end and noise is drawn.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.adaptive.step_limits import StepLimits
from shem.engines.ode.equations.controls import Controls, is_double, time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics
from shem.engines.ode.equations.formula import Held, joined, joined_columns
from shem.engines.ode.linalg.bracketing import Bounds, Bracket, first_exit, with_derivative
from shem.model.sources import next_breakpoint

_CONTROLLED_STRIDE, _GRID_STRIDE = 0.5, 0.1  # of an indicator within a step, with and without error control
_INTERVALS_PER_SEGMENT = 8  # at least, between two breakpoints
_GRADING = 0.2  # the fraction of the way to the next stop that a graded interval covers
_SHORTEST_LIMIT = 2.0**12  # in float64, no step limit is shorter than this many times the time resolution


class Interval(NamedTuple):
    """One interval of the grid."""

    end: Array
    length: Array


class Progress(NamedTuple):
    """Where a chip stands among its stops."""

    readouts: Array  # how many it has passed
    breakpoints: Array  # how often it has passed any
    last_breakpoint: Array  # its normalised time
    intervals: Array  # how many have begun since then


class Timeline:
    """The stops, the grid and the step limits of a system, under a method that is `adaptive` or not.

    With `ends_at_switches`, each switch of the time alone is a step limit, for a solver that finds no crossings.
    """

    def __init__(self, dynamics: Dynamics, adaptive: bool, ends_at_switches: bool = False) -> None:
        self._dynamics = dynamics
        self.noisy = dynamics.equation.processes > 0
        self.gridded = self.noisy or not adaptive
        self.pacings = [StepLimits(formula, controlled=not self.gridded) for formula in dynamics.formulas]
        # A burst of noise needs intervals of its own, so the grid ends at each switch of the time.
        timed = np.concatenate([each.timed() for each in dynamics.formulas])
        self._timed = np.flatnonzero(timed & (self.noisy or ends_at_switches))

    def next_breakpoint(self, chip: ChipConstants, t_norm: Array) -> Array:
        """Return the first breakpoint or tick after `t_norm`, or infinity."""
        after = lax.stop_gradient(t_norm) + time_resolution(t_norm)
        times = [next_breakpoint(after, *schedule) for schedule in chip.sources]
        if len(shared := self._dynamics.shared_breakpoints):
            times.append(next_breakpoint(after, jnp.asarray(shared)))
        times += [next_breakpoint(after, *schedule) for schedule in chip.clocks]
        return joined(times).min() if times else jnp.asarray(jnp.inf)

    def next_stop(self, controls: Controls, progress: Progress, t_break: Array) -> Array:
        """Return the earlier of the next readout and the breakpoint `t_break`.

        A breakpoint at a readout gives way to it, since the readout does not move with the design.
        """
        readout = controls.readouts[jnp.minimum(progress.readouts, controls.reads - 1)]
        return jnp.where(t_break + time_resolution(readout) < readout, t_break, readout)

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
        intervals that shrink towards each stop give it the right variance there, at the cost of a logarithm.
        """
        way = self.next_stop(controls, progress, t_break) - t_norm
        remaining = lax.stop_gradient(way)
        length = controls.spacing[jnp.minimum(progress.readouts, controls.reads - 1)]
        if self._dynamics.has_breakpoints:
            length = jnp.minimum(
                length, (lax.stop_gradient(t_break) - progress.last_breakpoint) / _INTERVALS_PER_SEGMENT
            )
        length = jnp.minimum(length, jnp.maximum(controls.finest, _GRADING * remaining))
        length = jnp.maximum(length, 4 * time_resolution(t_norm))
        length = way / jnp.maximum(jnp.ceil(remaining / length - 0.01), 1)
        length = length * self.allowed_fraction(chip, t_norm, length, modes, wanted)
        return Interval(t_norm + length, length)

    def allowed_fraction(self, chip: ChipConstants, t_norm: Array, length: Array, modes: Array, wanted: Array) -> Array:
        """Return the fraction of a step of this `length` that passes over no feature of a function of time."""
        dynamics = self._dynamics
        if not (len(self._timed) or any(each.gauges for each in self.pacings)):
            return jnp.ones(())
        held = Held(lax.stop_gradient(t_norm + jnp.maximum(length / 2, time_resolution(t_norm))), modes)

        def switch_levels(chip: ChipConstants, at: Array) -> Array:
            return dynamics.levels(chip, held, at, jnp.zeros(dynamics.count))[self._timed]

        fixed, start, whole = lax.stop_gradient((chip, t_norm, length))

        def readings(at: Array) -> list[list[Array]]:
            return [
                each.read(*dynamics.context(each.formula, fixed, held), at * dynamics.span) for each in self.pacings
            ]

        def indicators(theta: Array) -> Array:
            at = start + theta * whole
            parts = [reading for each in readings(at) for reading in each]
            return joined([*parts, *([switch_levels(fixed, at)] if len(self._timed) else [])])

        stride = _GRID_STRIDE if self.gridded else _CONTROLLED_STRIDE
        limits = [each.bounds(read, stride) for each, read in zip(self.pacings, readings(start), strict=True)]
        if len(self._timed):
            low, high = (bound[self._timed] for bound in dynamics.bounds(modes))
            limits.append((low, high, jnp.zeros(len(self._timed))))
        low, high, slack = joined_columns(limits)
        bounds = Bounds(low, high, lambda levels: (levels < low) | (levels > high), slack)
        bracket = Bracket(jnp.zeros(()), jnp.ones(()), indicators(jnp.zeros(())), indicators(jnp.ones(())))
        cut = wanted & (whole > 0) & bounds.outside(bracket.levels_after).any()
        divisor = jnp.where(cut, whole, 1)
        theta, chosen = first_exit(indicators, bounds, bracket, time_resolution(start + whole) / divisor, cut)
        if len(self._timed):
            chosen = chosen[-len(self._timed) :] & cut
            theta = with_derivative(lambda theta: switch_levels(chip, t_norm + theta * length), theta, chosen)
        shortest = jnp.minimum((_SHORTEST_LIMIT if is_double() else 1.0) * time_resolution(start) / divisor, 1)
        return jnp.where(cut, jnp.maximum(theta, shortest), 1)

    def wiener_rate(
        self, chip: ChipConstants, controls: Controls, progress: Progress, interval: Interval, first_half: Array
    ) -> Array:
        """Return dW / dt_norm. The path is straight within an interval, or within each half of a halved one."""
        draw = chip.draw.fork(progress.breakpoints) if self._dynamics.has_breakpoints else chip.draw
        processes = self._dynamics.equation.processes
        normals = draw.fork("step").fork(progress.intervals - 1).normal(processes)
        if not isinstance(controls.halved, int):
            bridge = draw.fork("bridge").fork(progress.intervals - 1).normal(processes)
            normals += controls.halved * jnp.where(first_half, bridge, -bridge)
        long_enough = interval.length > 0
        scale = math.sqrt(self._dynamics.span) * lax.rsqrt(jnp.where(long_enough, interval.length, 1))
        return normals * jnp.where(long_enough, scale, 0)
