"""The eigenvalues of a system's Jacobian at some points of a pilot, in units of one over the span."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
_MOST_CORNERS = 16
_POWERS, _SETTLING = 48, 16


class Visits(NamedTuple):
    """Some points on the first pilot chip's way."""

    t_norms: np.ndarray
    states: np.ndarray  # [visits, states]


class Spectrum:
    """For a large system it gives only the spectral radius, as a negative eigenvalue."""

    def __init__(self, programs: Programs, by_differences: bool) -> None:
        self._programs, self._by_differences = programs, by_differences
        self._balanced = programs.dynamics.balanced
        self.complete = programs.dynamics.count <= _DENSE or bool(self._balanced.any())
        self._at_point = jax.jit(self._measure)

    def _measure(
        self, design: Design, corner: Array, t_norm: Array, x: Array, sizes: Array
    ) -> tuple[Array, Array, Array]:
        """The Jacobian or its radius, its product with a fixed vector, and the initial state."""
        dynamics = self._programs.dynamics
        p, u = self._programs.pilot_chip(design, corner=corner)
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

    def _call(self, design: Design, t_norm: float, x: np.ndarray, sizes: np.ndarray, corner: int = 0) -> Any:
        design, *point = jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), (design, t_norm, x, sizes))
        return [np.asarray(each, np.float64) for each in self._at_point(design, np.int32(corner), *point)]

    def initial(self, design: Design) -> np.ndarray:
        ones = np.ones(self._programs.dynamics.count)
        return self._call(design, 0.0, ones, ones)[2]

    def eigenvalues(self, designs: Sequence[Design], visits: Visits, sizes: np.ndarray) -> np.ndarray:
        """[designs, visits at each corner, eigenvalues]. They are 0 where the Jacobian is not finite."""
        count = max(1, len(self._programs.task.corners))
        corners = np.linspace(0, count - 1, min(count, _MOST_CORNERS)).round().astype(int)
        points = [(*visit, sizes, corner) for corner in corners for visit in zip(*visits, strict=True)]
        return np.array([[self._of(self._call(design, *point)[0]) for point in points] for design in designs])

    def _of(self, jacobian: np.ndarray) -> np.ndarray:
        if not self.complete:
            return -np.nan_to_num(jacobian, posinf=0).reshape(1)
        free, bound = ~self._balanced, self._balanced
        reduced = jacobian[np.ix_(free, free)]
        try:
            if bound.any():  # the balances follow the other states at once
                following = np.linalg.solve(jacobian[np.ix_(bound, bound)], jacobian[np.ix_(bound, free)])
                reduced = reduced - jacobian[np.ix_(free, bound)] @ following
            return np.append(np.linalg.eigvals(reduced), 0)
        except np.linalg.LinAlgError:
            return np.zeros(len(reduced) + 1)

    def is_linear(self, design: Design, visits: Visits, sizes: np.ndarray) -> bool:
        """Whether the Jacobian stays the same when the state moves."""
        shift = sizes * np.sin(1 + np.arange(len(sizes)) ** 1.5) / 16
        for t_norm, x in zip(*visits, strict=True):
            here, there = (self._call(design, t_norm, each, sizes)[1] for each in (x, x + shift))
            if not np.allclose(here, there, rtol=1e-3, atol=0):
                return False
        return True
