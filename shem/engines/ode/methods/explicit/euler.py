"""Euler's method."""

from shem.engines.ode.methods.tableau import Tableau

TABLEAU = Tableau(order=1, rows=[], weights=(1.0,), dense=[(1.0,)])
