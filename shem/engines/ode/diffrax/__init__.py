"""`solver=diffrax`: the equations under `diffrax.diffeqsolve`, with any of its solvers. Diffrax loads on first use."""
