"""Improve a design: objectives, gradient estimates, the optimiser, search."""
