"""Where a step must end, as far as the time alone decides it: stops, the grid, and pacing.

A *stop* is a readout, a source's corner or a clock's tick. Its time may depend on the design. Every step covers a fixed
share of the way to the next stop, so the steps stretch as it moves. Differentiating them then gives the term of each
jump, with no formula for it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.adaptive.step_limits import Pacing
from shem.engines.ode.equations.controls import Controls, time_resolution
from shem.engines.ode.equations.dynamics import ChipConstants, Dynamics
from shem.engines.ode.equations.formula import Held, joined
from shem.engines.ode.linalg.bracketing import Bounds, Bracket, first_exit, with_derivative
from shem.model.sources import next_breakpoint

_STRIDE = {True: 0.5, False: 0.1}  # of a gauge within a step, with and without error control
_INTERVALS_PER_SEGMENT = 8  # at least, between two corners
_GRADING = 0.2  # the share of the way to the next stop that a graded interval covers
_SHORTEST_PACE = 2**12  # times the blur


class Interval(NamedTuple):
    """One interval of the grid."""

    end: Array
    length: Array


class Count(NamedTuple):
    """Where a chip stands among its stops."""

    readout: Array
    corner: Array  # how often it has passed any
    last_breakpoint: Array
    interval: Array  # how many have begun since then


class Timeline:
    def __init__(self, dynamics: Dynamics, adaptive: bool) -> None:
        self._dynamics = dynamics
        self.noisy = dynamics.equation.processes > 0
        self.gridded = self.noisy or not adaptive
        self.pacings = [Pacing(formula, controlled=not self.gridded) for formula in dynamics.formulas]
        # A burst of noise needs intervals of its own, so the grid ends at each switch of the time.
        self._timed = np.flatnonzero(np.concatenate([each.timed() for each in dynamics.formulas]) & self.noisy)

    def next_breakpoint(self, chip: ChipConstants, t_norm: Array) -> Array:
        after = lax.stop_gradient(t_norm) + time_resolution(t_norm)
        times = [next_breakpoint(after, *schedule) for schedule in chip.sources]
        if len(shared := self._dynamics.shared_breakpoints):
            times.append(next_breakpoint(after, jnp.asarray(shared)))
        times += [next_breakpoint(after, *schedule) for schedule in chip.clocks]
        return joined(times).min() if times else jnp.asarray(jnp.inf)

    def next_stop(self, controls: Controls, count: Count, corner: Array) -> Array:
        """A corner at a readout gives way to it, since the readout does not move with the design."""
        readout = controls.readouts[jnp.minimum(count.readout, controls.reads - 1)]
        return jnp.where(corner + time_resolution(readout) < readout, corner, readout)

    def next_interval(
        self,
        chip: ChipConstants,
        controls: Controls,
        count: Count,
        t_norm: Array,
        corner: Array,
        modes: Array,
        wanted: Array,
    ) -> Interval:
        """The interval of the grid that begins at `t_norm`.

        A node that is much faster than the grid has too little noise. It also forgets within a few time constants, so
        intervals that shrink towards each stop give it the right variance there, at the cost of a logarithm.
        """
        way = self.next_stop(controls, count, corner) - t_norm
        remaining = lax.stop_gradient(way)
        length = controls.spacing[jnp.minimum(count.readout, controls.reads - 1)]
        if self._dynamics.has_breakpoints:
            length = jnp.minimum(length, (lax.stop_gradient(corner) - count.last_breakpoint) / _INTERVALS_PER_SEGMENT)
        length = jnp.minimum(length, jnp.maximum(controls.finest, _GRADING * remaining))
        length = jnp.maximum(length, 4 * time_resolution(t_norm))
        length = way / jnp.maximum(jnp.ceil(remaining / length - 0.01), 1)
        length = length * self.paced(chip, t_norm, length, modes, wanted)
        return Interval(t_norm + length, length)

    def paced(self, chip: ChipConstants, t_norm: Array, length: Array, modes: Array, wanted: Array) -> Array:
        """The share of a step of this `length` that passes over no feature of a function of time."""
        dynamics = self._dynamics
        if not (len(self._timed) or any(pacing.gauges for pacing in self.pacings)):
            return jnp.ones(())
        held = Held(lax.stop_gradient(t_norm + jnp.maximum(length / 2, time_resolution(t_norm))), modes)

        def switch_levels(chip: ChipConstants, at: Array) -> Array:
            return dynamics.levels(chip, held, at, jnp.zeros(dynamics.count))[self._timed]

        fixed, start, whole = lax.stop_gradient((chip, t_norm, length))

        def readings(at: Array) -> list[list[Array]]:
            return [
                pacing.read(fixed.invariants[number], dynamics.held(number, held), at * dynamics.span)
                for number, pacing in enumerate(self.pacings)
            ]

        def gauges(share: Array) -> Array:
            at = start + share * whole
            parts = [reading for each in readings(at) for reading in each]
            return joined([*parts, *([switch_levels(fixed, at)] if len(self._timed) else [])])

        stride = _STRIDE[not self.gridded]
        limits = [each.limits(read, stride) for each, read in zip(self.pacings, readings(start), strict=True)]
        if len(self._timed):
            low, high = (bound[self._timed] for bound in dynamics.bounds(modes))
            limits.append((low, high, jnp.zeros(len(self._timed))))
        low, high, slack = (joined([row[column] for row in limits]) for column in range(3))
        bounds = Bounds(low, high, lambda levels: (levels < low) | (levels > high), slack)
        bracket = Bracket(jnp.zeros(()), jnp.ones(()), gauges(jnp.zeros(())), gauges(jnp.ones(())))
        cut = wanted & (whole > 0) & bounds.outside(bracket.levels_after).any()
        safe = jnp.where(cut, whole, 1)
        share, marked = first_exit(gauges, bounds, bracket, time_resolution(start + whole) / safe, cut)
        if len(self._timed):
            marked = marked[-len(self._timed) :] & cut
            share = with_derivative(lambda share: switch_levels(chip, t_norm + share * length), share, marked)
        shortest = jnp.minimum(
            _SHORTEST_PACE ** (jnp.finfo(safe.dtype).bits / 32 - 1) * time_resolution(start) / safe, 1
        )
        return jnp.where(cut, jnp.maximum(share, shortest), 1)

    def wiener_rate(
        self, chip: ChipConstants, controls: Controls, count: Count, interval: Interval, first_half: Array
    ) -> Array:
        """dW over a span. The path is straight within an interval, or within each half of a halved one."""
        draw = chip.draw.fork(count.corner) if self._dynamics.has_breakpoints else chip.draw
        processes = self._dynamics.equation.processes
        normals = draw.fork("step").fork(count.interval - 1).normal(processes)
        if not isinstance(controls.halved, int):
            bridge = draw.fork("bridge").fork(count.interval - 1).normal(processes)
            normals += controls.halved * jnp.where(first_half, bridge, -bridge)
        long_enough = interval.length > 0
        scale = math.sqrt(self._dynamics.span) * jax.lax.rsqrt(jnp.where(long_enough, interval.length, 1))
        return normals * jnp.where(long_enough, scale, 0)
