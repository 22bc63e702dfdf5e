"""The graph language, lowered to a System."""
