"""Choosing the solver and its settings from a few pilot simulations."""
