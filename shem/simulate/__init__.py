"""Trajectories and their gradients: solvers, Wiener paths, gradient methods."""
