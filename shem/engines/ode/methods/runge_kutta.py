"""One step of an explicit Runge-Kutta method.

A step runs from theta = 0 to theta = 1, along a field that includes its length.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array

from shem.engines.ode.methods.tableau import Tableau, Weights

Field = Callable[[Array | float, Array], Array]  # dy/dtheta, from theta and y

_FEW_STATES = 8


class Step(NamedTuple):
    """One step and its interpolant, which is `start` + Σ `powers[k]` · theta**(k + 1)."""

    start: Array
    end: Array
    error: Array | None
    powers: Sequence[Array]
    error_between: Array | None = None  # of the interpolant, where that can be much larger
    jacobian: Array | None = None  # of an implicit step, at its end: the products with the Jacobian's directions

    def at(self, theta: Array) -> Array:
        change = self.powers[-1]
        for coefficient in self.powers[-2::-1]:
            change = coefficient + theta * change
        return self.start + theta * change


def weighted_sum(weights: Weights, stages: Sequence[Array]) -> Array:
    """Return Σ weight · stage. A stage of weight 0 is not read, so XLA need not keep it."""
    terms = [weight * stage for weight, stage in zip(weights, stages, strict=False) if weight] or [0 * stages[0]]
    return sum(terms[1:], terms[0])


def explicit_step(tableau: Tableau, field: Field, start: Array) -> Step:
    # Barriers keep XLA from fusing each stage into all later ones, which would compute it again for each.
    stages = [lax.optimization_barrier(field(0.0, start))]
    for node, row in zip(tableau.nodes[1:], tableau.rows, strict=True):
        state = start + weighted_sum(row, stages)
        # In a network, it would likewise compute each element again for every neighbour that reads it.
        state = lax.optimization_barrier(state) if state.size > _FEW_STATES else state
        stages.append(lax.optimization_barrier(field(node, state)))
    error = None
    if tableau.embedded is not None:
        error = weighted_sum(np.subtract(tableau.weights, tableau.embedded).tolist(), stages)
    powers = [weighted_sum(row, stages) for row in tableau.interpolant]
    return Step(start, start + weighted_sum(tableau.weights, stages), error, powers)
