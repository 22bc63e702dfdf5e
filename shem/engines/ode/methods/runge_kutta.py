"""Explicit Runge-Kutta methods. A step runs from the place 0 to the place 1, along a field that includes its length."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array

Field = Callable[[Any, Array], Array]  # from a place and a state to a whole step's change along the slope there

_FEW_STATES = 8


class Step(NamedTuple):
    """The state within the step is `start` + Σ `powers[k]` · place**(k + 1)."""

    start: Array
    end: Array
    error: Array | None
    powers: Sequence[Array]

    def at(self, place: Array) -> Array:
        change = self.powers[-1]
        for coefficient in self.powers[-2::-1]:
            change = coefficient + place * change
        return self.start + place * change


def weighted(weights: Sequence[float] | np.ndarray, stages: Sequence[Array]) -> Array:
    terms = [float(weight) * stage for weight, stage in zip(weights, stages, strict=False) if weight]
    return sum(terms[1:], terms[0])


class Tableau(NamedTuple):
    """Butcher's coefficients. `dense[k]` weighs the stages for the coefficient of place**(k + 1)."""

    rows: Sequence[Sequence[float]]
    weights: Sequence[float]
    dense: Any
    error: Sequence[float] | None = None

    @property
    def nodes(self) -> tuple[float, ...]:
        return (0.0, *(min(sum(row), 1.0) for row in self.rows))

    def step(self, field: Field, start: Array) -> Step:
        # Barriers keep XLA from fusing each stage into all later ones, which would compute it again for each.
        stages = [lax.optimization_barrier(field(0.0, start))]
        for node, row in zip(self.nodes[1:], self.rows, strict=True):
            state = start + weighted(row, stages)
            # In a network, it would likewise compute each element again for every neighbour that reads it.
            state = lax.optimization_barrier(state) if state.size > _FEW_STATES else state
            stages.append(lax.optimization_barrier(field(node, state)))
        error = None if self.error is None else weighted(self.error, stages)
        return Step(start, start + weighted(self.weights, stages), error, [weighted(row, stages) for row in self.dense])


def _tsitouras() -> Tableau:
    """Tsitouras, Computers and Mathematics with Applications 62 (2011): order 5(4), with an interpolant of order 4."""
    rows = (
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
        (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
    )
    embedded = (
        *(0.09468075576583946, 0.009183565540343254, 0.4877705284247616, 1.234297566930479),
        *(-2.7077123499835256, 1.866628418170587, 1 / 66),
    )
    # The paper gives each stage's weight as a product of polynomials in the place.
    polynomials = (
        -1.0530884977290216 * np.polymul([1, -1.3299890189751412], [1, -1.4364028541716351, 0.7139816917074209]),
        0.1017 * np.array([1, -2.1966568338249754, 1.2949852507374631, 0]),
        2.490627285651253 * np.array([1, -2.3853564547206165, 1.5780346820809248, 0]),
        -16.548102889244902 * np.poly([1.2171292729553325, 0.6162040603780009, 0]),
        47.37952196281928 * np.poly([1.2030712083723627, 0.6580472926535474, 0]),
        -34.87065786149661 * np.poly([1.2, 2 / 3, 0]),
        2.5 * np.poly([1, 0.6, 0]),
    )
    weights = (*rows[-1], 0.0)
    return Tableau(rows, weights, np.transpose(polynomials)[::-1], np.subtract(weights, embedded).tolist())


TABLEAUS = {
    "euler": Tableau((), (1.0,), [(1.0,)]),
    "heun": Tableau([(1.0,)], (1 / 2, 1 / 2), [(1.0, 0.0), (-1 / 2, 1 / 2)]),
    "rk4": Tableau(
        [(0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)],
        (1 / 6, 1 / 3, 1 / 3, 1 / 6),
        [(1.0, 0.0, 0.0, 0.0), (-3 / 2, 1.0, 1.0, -1 / 2), (2 / 3, -2 / 3, -2 / 3, 2 / 3)],
    ),
    "tsit5": _tsitouras(),
}
