"""Heun's method, the explicit trapezoidal rule."""

from shem.engines.ode.methods.tableau import Tableau

TABLEAU = Tableau(order=2, rows=[(1.0,)], weights=(1 / 2, 1 / 2))
