"""The classical Runge-Kutta method, with an interpolant of order 3."""

from shem.engines.ode.methods.tableau import Tableau

TABLEAU = Tableau(
    order=4,
    rows=[(0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)],
    weights=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    dense=[(1.0, 0.0, 0.0, 0.0), (-3 / 2, 1.0, 1.0, -1 / 2), (2 / 3, -2 / 3, -2 / 3, 2 / 3)],
)
