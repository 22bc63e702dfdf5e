"""A measured waveform, as a circuit's input or as the target of a fit."""

from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from shem import notices
from shem.errors import ShemError, check_range
from shem.model.data import piecewise
from shem.model.data.piecewise import Lines, Readouts
from shem.model.sources import piecewise_linear
from shem.model.values import as_numbers

_SCATTER_PAIRS = 16


def source_of(lines: Lines) -> Callable[[ArrayLike], Array]:
    """The function of time that follows these pieces, and holds its ends. Every solver steps onto their breakpoints."""
    values = np.append(lines.starts, lines.ends[-1])
    rates = np.pad((lines.ends - lines.starts) / np.diff(lines.times), 1)
    return lambda t: piecewise_linear(*(jnp.asarray(each, float) for each in (t, lines.times, values, rates)))


def _standard_scatter(columns: int) -> np.ndarray:
    """A few draws of normal noise for each column, with means of exactly 0, variances of 1 and no correlation."""
    count = max(_SCATTER_PAIRS, 4 * columns)
    sizes = np.array([NormalDist().inv_cdf(0.5 + (rank + 0.5) / (2 * count)) for rank in range(count)])
    random = np.random.RandomState(0)
    half = np.array([random.permutation(sizes) * random.choice([-1, 1], count) for _ in range(columns)])
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / count), half)
    return np.concatenate([half, -half], axis=1)


def mean_over_rows(readouts: Readouts, function: Callable[[dict[str, Array]], Array]) -> Array:
    """The mean over a file's rows of `function(targets)`, which gives a number for each readout.

    Each target is spread by its rows' scatter. A squared error then has exactly the noise's share, as it would over the
    rows themselves, and any other has it as far as the noise is normal.
    """
    targets = {}
    if readouts.values:
        for (name, values), draws in zip(readouts.values.items(), _standard_scatter(len(readouts.values)), strict=True):
            targets[name] = jnp.asarray(values) + jnp.asarray(draws)[:, None] * readouts.scatter[name]
    each = jax.vmap(function)(targets).mean(0) if targets else function({})
    return (each * readouts.weights).sum()


class Capture:
    """A measured waveform, straight between its rows: a source for a drift, or the target of a fit.

    Called with a time, it gives its value there. As a target, it gives the system its `readout` times, and the loss
    its `mean` over the rows. A long capture is simplified to straight pieces that explain it within its noise, so that
    the solver needs no step for each row.

    Args:
        times: In seconds, rising, of shape [rows].
        values: In the signal's unit, of shape [rows].
        noise: The standard deviation of one row's value. None estimates it, and 0 keeps every row.

    Example:
        An integrator explains these captures of its input and output:

        >>> import shem
        >>> vin, vout = shem.Capture([0, 2], [1, 1]), shem.Capture([1, 2], [0.5, 1.0])
        >>> system = shem.System({"C": 2.0}, lambda t, x, p, u: vin(t) / p["C"], 0.0, vout.readout)
        >>> task = shem.Task(lambda y, p, u: vout.mean(lambda target: (y - target) ** 2))
        >>> print(vout.readout, vout(1.5))
        [1. 2.] 0.75
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, noise: float | None = None) -> None:
        self._times, self._values = as_numbers(times, "A capture's times"), as_numbers(values, "A capture's values")
        if self._times.ndim != 1 or self._times.shape != self._values.shape or len(self._times) < 2:
            shapes = f"{self._times.shape} and {self._values.shape}"
            raise ShemError(f"A capture needs two or more times, and a value for each, but their shapes are {shapes}.")
        if (np.diff(self._times) <= 0).any():
            raise ShemError("A capture's times must rise. Sort its rows, and remove those whose time repeats.")
        if noise is not None:
            check_range("A capture's noise", noise, 0)
        self._noise = noise

    @staticmethod
    def _report(findings: piecewise.Findings) -> None:
        for note in findings.notes:
            notices.note(f"A capture: {note}")
        for doubt in findings.doubts:
            notices.warn(f"A capture: {doubt} To follow every row, give it noise=0.")

    @cached_property
    def _source(self) -> Callable[[ArrayLike], Array]:
        lines, findings = piecewise.follow(self._times, self._values, self._noise, "values")
        self._report(findings)
        return source_of(lines)

    def __call__(self, t: ArrayLike) -> Array:
        return self._source(t)

    @cached_property
    def _readouts(self) -> Readouts:
        times, values = (each[self._times >= 0] for each in (self._times, self._values))
        if not len(times):
            raise ShemError("A capture's times all lie before 0, where a run starts. Shift them.")
        thinned, findings = piecewise.thin(times, {"values": values}, self._noise)
        self._report(findings)
        equal_weights = np.full(len(times), 1 / len(times))
        return thinned or Readouts(times, equal_weights, {"values": values}, {"values": 0 * values})

    @property
    def readout(self) -> np.ndarray:
        """The times at which to compare a system with it."""
        return self._readouts.times

    def mean(self, function: Callable[[Array], Array]) -> Array:
        """The mean over its rows of `function(target)`, which takes and gives a number for each `readout` time."""
        return mean_over_rows(self._readouts, lambda targets: function(targets["values"]))
