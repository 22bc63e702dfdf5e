"""The coefficients of an explicit Runge-Kutta method. Does not load JAX."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Weights = Sequence[float]  # one for each stage


@dataclass(frozen=True)
class Tableau:
    """A Butcher tableau.

    Attributes:
        order: The order of the solution.
        rows: For each stage after the first, the weights of the stages before it.
        weights: The weights of the solution.
        embedded: The weights of a solution of one order less. With them the method is adaptive.
        dense: The interpolant, on which crossings and measures are found: `dense[k]` gives the coefficient of
            theta**(k + 1). Up to order 3 it may be left out, for the parabola that leaves along the first stage.
    """

    order: int
    rows: Sequence[Weights]
    weights: Weights
    embedded: Weights | None = None
    dense: Sequence[Weights] | None = None

    def __post_init__(self) -> None:
        if [len(row) for row in (*self.rows, self.weights)] != list(range(1, len(self.weights) + 1)):
            raise ValueError("Each row of a tableau must weigh all the stages before its own.")
        if self.rows and not np.isclose(np.dot(self.weights, self.nodes), 1 / 2):
            raise ValueError(
                "A tableau of several stages must have order 2 or more, or it fits no stochastic calculus."
            )
        if self.dense is None and self.order > 3:
            raise ValueError("A tableau of an order above 3 needs its interpolant, `dense`.")

    @property
    def nodes(self) -> tuple[float, ...]:
        """The theta at which each stage is evaluated."""
        return (0.0, *(min(sum(row), 1.0) for row in self.rows))

    @property
    def interpolant(self) -> Sequence[Weights]:
        first = np.eye(len(self.weights))[0]
        return self.dense or [first.tolist(), (self.weights - first).tolist()]
