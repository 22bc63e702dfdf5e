"""The eigenvalues of a system's Jacobian at points that the pilots have passed, in units of one over the span."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from shem.engines.ode.compiled.programs import Programs
from shem.engines.ode.equations.controls import time_resolution
from shem.engines.ode.equations.formula import Held
from shem.model.draws import Draw
from shem.model.parameters.named import Design

_DENSE = 64  # states, up to which all eigenvalues are found
_FEW_STATES, _BATCH = 16, 64  # up to so many states, one call takes so many points
_MOST_CORNERS = 16
_POWERS, _SETTLING = 48, 16


class Points(NamedTuple):
    """Some points of the pilots' trajectories."""

    t_norms: np.ndarray
    states: np.ndarray  # [points, states]
    chips: np.ndarray  # the number of the pilot
    corners: np.ndarray

    @classmethod
    def of_first_chip(cls, t_norms: np.ndarray, states: np.ndarray) -> "Points":
        return cls(t_norms, states, np.zeros(len(t_norms), int), np.zeros(len(t_norms), int))

    def chosen(self, index: np.ndarray | slice) -> "Points":
        return Points(*(field[index] for field in self))

    def followed_by(self, others: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, others, strict=True)))


class _Linearised(NamedTuple):
    jacobian: np.ndarray  # or for a large system its spectral radius
    product: np.ndarray  # with a fixed vector
    initial: np.ndarray  # the chip's initial state


class Spectrum:
    """Unless it is `complete`, it gives only the spectral radius, as a negative eigenvalue."""

    def __init__(self, programs: Programs, by_differences: bool) -> None:
        self._programs, self._by_differences = programs, by_differences
        self._balanced = programs.dynamics.balanced
        self.complete = programs.dynamics.count <= _DENSE or bool(self._balanced.any())
        self._batch = _BATCH if programs.dynamics.count <= _FEW_STATES and not by_differences else 1
        self._at_points = jax.jit(self._linearise_each)

    def _linearise_each(self, design: Design, sizes: Array, points: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        return jax.lax.map(partial(self._linearise, design, sizes), points)

    def _linearise(self, design: Design, sizes: Array, point: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        dynamics, (t_norm, x, number, corner) = self._programs.dynamics, point
        p, u = self._programs.pilot_chip(design, number, corner=corner)
        chip = dynamics.chip(p, u, Draw(self._programs.pilot_conditions.key, 0))

        def rate(x: Array) -> Array:
            return dynamics.rate(chip, Held(t_norm + time_resolution(t_norm), None), t_norm, x) / sizes

        def product(vector: Array) -> Array:
            if self._by_differences:
                nudge = jnp.finfo(x.dtype).eps ** 0.5
                return (rate(x + nudge * vector * sizes) - rate(x)) / nudge
            return jax.jvp(rate, (x,), (vector * sizes,))[1]

        def power(vector: Array, _: None) -> tuple[Array, Array]:
            image = product(vector)
            growth = jnp.abs(image).max()
            return image / growth, jnp.log(growth)

        start = jnp.cos(jnp.arange(len(x)) ** 1.5)
        if self.complete:
            found = jax.vmap(product, out_axes=1)(jnp.eye(len(x)))
        else:  # the mean growth of a vector under repeated products
            found = jnp.exp(jax.lax.scan(power, start, length=_POWERS)[1][_SETTLING:].mean())
        return found, product(start), dynamics.vector(dynamics.system.initial(p, u))

    def _batches(self, design: Design, points: Points, sizes: np.ndarray) -> list[_Linearised]:
        real, count = jnp.result_type(float), len(points.t_norms)
        design, sizes = jax.tree.map(lambda leaf: np.asarray(leaf, real), (design, sizes))
        found = []
        for first in range(0, count, self._batch):
            batch = points.chosen(np.minimum(first + np.arange(self._batch), count - 1))
            typed = tuple(each.astype(real if each.dtype.kind == "f" else np.int32) for each in batch)
            results = self._at_points(design, sizes, typed)
            found.append(_Linearised(*(np.asarray(each, np.float64)[: count - first] for each in results)))
        return found

    def initial(self, design: Design) -> np.ndarray:
        """Return the first pilot's initial state."""
        ones = np.ones(self._programs.dynamics.count)
        return self._batches(design, Points.of_first_chip(np.zeros(1), ones[None]), ones)[0].initial[0]

    def eigenvalues(self, design: Design, points: Points, sizes: np.ndarray) -> np.ndarray:
        """Return [points, eigenvalues]. They are 0 where the Jacobian is not finite."""
        found = [self._of(each) for batch in self._batches(design, points, sizes) for each in batch.jacobian]
        return np.array(found) if found else np.zeros((0, 1))

    def at_corners(self, designs: Sequence[Design], points: Points, sizes: np.ndarray) -> np.ndarray:
        """Return [designs, the points at each corner in turn, eigenvalues]."""
        count, each = max(1, len(self._programs.task.corners)), len(points.t_norms)
        corners = np.linspace(0, count - 1, min(count, _MOST_CORNERS)).round().astype(int)
        repeated = points.chosen(np.tile(np.arange(each), len(corners)))._replace(corners=corners.repeat(each))
        return np.array([self.eigenvalues(design, repeated, sizes) for design in designs])

    def _of(self, jacobian: np.ndarray) -> np.ndarray:
        if not self.complete:
            return -np.nan_to_num(jacobian, posinf=0).reshape(1)
        reduced, bound = jacobian, self._balanced
        try:
            if bound.any():  # the balances follow the other states at once
                following = np.linalg.solve(jacobian[np.ix_(bound, bound)], jacobian[np.ix_(bound, ~bound)])
                reduced = jacobian[np.ix_(~bound, ~bound)] - jacobian[np.ix_(~bound, bound)] @ following
            return np.append(np.linalg.eigvals(reduced), 0)
        except np.linalg.LinAlgError:
            return np.zeros((~bound).sum() + 1)

    def is_linear(self, design: Design, points: Points, sizes: np.ndarray) -> bool:
        """Return whether the Jacobian stays the same when the state moves."""
        shifted = points._replace(states=points.states + sizes * np.sin(1 + np.arange(len(sizes)) ** 1.5) / 16)
        here, there = (
            np.concatenate([batch.product for batch in self._batches(design, each, sizes)])
            for each in (points, shifted)
        )
        return np.allclose(here, there, rtol=1e-3, atol=0)
