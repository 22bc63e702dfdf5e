"""Analyses and transformations of JAX's traces. No other package uses the internals of JAX or Equinox."""
