"""Jacobians, linear systems and Newton's method, for one chip."""
