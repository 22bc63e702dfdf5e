"""Analyses and transformations of JAX's traces. No other package uses JAX's internals."""
