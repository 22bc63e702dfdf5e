"""The engine for differential equations, compiled by JAX."""
