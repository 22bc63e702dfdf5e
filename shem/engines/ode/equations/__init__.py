"""A system's equations as the integrators see them."""
