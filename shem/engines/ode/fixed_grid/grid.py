"""Time steps that land on every readout time, and the Wiener increments on them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shem.engines.ode.wiener import bridge_normals, interval_normals
from shem.model.draws import Draw


class Piece(NamedTuple):
    """A run of `steps` equal steps from the time `start`, the first of which has the number `first`."""

    start: np.ndarray
    dt: np.ndarray
    first: np.ndarray
    steps: np.ndarray


@dataclass(frozen=True)
class Grid:
    """Segments of `length` equal steps each. Readout number r is the end of the segment `readouts[r]`."""

    edges: np.ndarray
    length: int
    readouts: np.ndarray
    halvings: int = 0

    @classmethod
    def through(cls, times: np.ndarray, steps: int) -> "Grid":
        """No step is longer than the last time over `steps`, and there are at most about twice `steps`."""
        knots = np.concatenate([[0], np.ravel(times)])
        needed = np.diff(knots) / knots[-1] * steps - 1e-6
        length = max(1, math.ceil(steps / len(needed)))
        exact = int(np.gcd.reduce(np.ceil(needed).astype(int)))
        if 4 * exact >= length:
            length = exact
        counts = np.maximum(1, np.ceil(needed / length)).astype(int)
        inner = [np.linspace(a, b, n + 1)[1:] for a, b, n in zip(knots[:-1], knots[1:], counts, strict=True)]
        return cls(np.concatenate([[0], *inner]), length, np.cumsum(counts) - 1)

    @classmethod
    def for_run(cls, times: np.ndarray, steps: int, span: float) -> "Grid":
        """With `steps` in the whole `span`, so that a step's length does not depend on when the output is read."""
        return cls.through(times, max(1, math.ceil(steps * (times.max() / span) - 1e-6)))

    def spacing(self) -> np.ndarray:
        """The length of the steps before each readout."""
        return np.diff(self.edges)[self.readouts] / self.length

    @property
    def steps(self) -> int:
        return self.length * (len(self.edges) - 1)

    def halved(self, times: int) -> "Grid":
        """Return the grid with every step cut in two so many times, along the same Wiener paths."""
        return replace(self, length=self.length * 2**times, halvings=self.halvings + times)

    def pieces(self, parts: int) -> tuple[Piece, np.ndarray]:
        """Each segment cut into about `parts` pieces, and the piece that ends at each readout."""
        size = math.ceil(self.length / parts)
        offsets = np.arange(0, self.length, size)
        dt = np.diff(self.edges)[:, None] / self.length
        first = np.arange(len(dt))[:, None] * self.length + offsets
        columns = (self.edges[:-1, None] + dt * offsets, dt, first, np.minimum(size, self.length - offsets))
        pieces = Piece(*(np.broadcast_to(column, first.shape).ravel() for column in columns))
        return pieces, (self.readouts + 1) * len(offsets) - 1

    def normals(self, draw: Draw, step: Array, count: int) -> Float[Array, " count"]:
        """The Wiener increments of one step, over √dt. Any step can be replayed, in any order."""
        if not self.halvings:
            return interval_normals(draw, step, count)
        pieces = 2**self.halvings
        interval, piece = step // pieces, (step % pieces).astype(jnp.int32)
        bridges = bridge_normals(draw, interval, count, piece, self.halvings, self.halvings)
        return (interval_normals(draw, interval, count) + bridges) / math.sqrt(pieces)
