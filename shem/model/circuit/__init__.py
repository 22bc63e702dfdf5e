"""The circuit file, lowered to a System."""
