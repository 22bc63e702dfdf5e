"""Transient noise: the term g(t, x) dW of a stochastic differential equation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from shem.errors import ShemError, check_range
from shem.model.aliases import ChipValues, Field
from shem.model.values import as_numbers, state_count, with_defaults


class Noise(ABC):
    """One term g(t, x) dW. The solver multiplies it by `scale`."""

    scale: float

    @abstractmethod
    def count(self, x: PyTree) -> int:
        """How many independent Wiener processes drive the state `x`."""

    @abstractmethod
    def diffusion(self, t: Array, x: PyTree, p: ChipValues, u: PyTree, dw: Float[Array, " processes"]) -> PyTree:
        """g(t, x) dW, for independent increments `dw`."""


@dataclass(frozen=True, eq=False)
class _Amplitudes(Noise):
    amplitude: Field
    processes: int | None
    mixing: np.ndarray | None
    scale: float

    def count(self, x: PyTree) -> int:
        count = self.processes or state_count(x)
        if self.mixing is not None and len(self.mixing) != count:
            raise ShemError(f"The correlation matrix has {len(self.mixing)} rows, but there are {count} processes.")
        return count

    def diffusion(self, t: Array, x: PyTree, p: ChipValues, u: PyTree, dw: Float[Array, " processes"]) -> PyTree:
        if self.mixing is not None:
            dw = jnp.asarray(self.mixing, dw.dtype) @ dw
        amplitude = with_defaults(self.amplitude(t, x, p, u), jax.tree.map(lambda _: 0.0, x), "The noise")
        structure: PyTree = jax.tree.structure(x)
        changes, first = [], 0
        for state, g in zip(jax.tree.leaves(x), structure.flatten_up_to(amplitude), strict=True):
            if self.processes:
                shape = (*state.shape, self.processes)
                changes.append((jnp.broadcast_to(jnp.asarray(g), shape) * jnp.broadcast_to(dw, shape)).sum(-1))
            else:
                own = dw[first : first + state.size].reshape(state.shape)
                changes.append(jnp.broadcast_to(jnp.asarray(g), state.shape) * own)
                first += state.size
        return structure.unflatten(changes)


def noiseexp(
    amplitude: Field, *, processes: int | None = None, correlation: ArrayLike | None = None, scale: float = 1.0
) -> Noise:
    """Return white noise, for a system's `noise`.

    Args:
        amplitude: A function of (t, x, p, u) that gives the diffusion coefficient, in the state's unit per √second.
            It is shaped like `x`, but a dictionary may leave out its quiet states.
        processes: The number of Wiener processes that the states share. The amplitude then has a last axis of that
            length. With None, each element of the state has its own.
        correlation: The processes' correlation matrix, of shape [processes, processes].
        scale: A factor on the amplitude. Changing it needs no new compilation.

    Example:
        In 4 s, noise of 0.1 V/√s spreads a voltage by 0.2 V.

        >>> import shem
        >>> system = shem.System({}, lambda t, x, p, u: 0.0, 0.0, 4.0, noise=shem.noiseexp(lambda t, x, p, u: 0.1))
        >>> experiment = shem.MonteCarlo(system, shem.Task(lambda y, p, u: y), shem.Solver("euler", steps=4))
        >>> print(f"{experiment.simulate({}, 1000).y.std():.1f}")
        0.2
    """
    check_range("The scale of noise", scale, 0)
    if processes is not None:
        check_range("The number of Wiener processes", processes, 1)
    return _Amplitudes(amplitude, processes, None if correlation is None else mixing_matrix(correlation), scale)


def mixing_matrix(correlation: ArrayLike) -> np.ndarray:
    """The matrix that turns independent increments into ones with this correlation."""
    matrix = as_numbers(correlation, "The correlation")
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not (square and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise ShemError(f"The correlation must be a symmetric matrix with ones on its diagonal: {matrix.tolist()}.")
    # Cholesky's method would refuse processes that are fully correlated.
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-9:
        raise ShemError(f"The correlation matrix must be positive semidefinite, but {matrix.tolist()} is not.")
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
