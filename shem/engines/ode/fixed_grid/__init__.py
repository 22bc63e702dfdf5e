"""Fixed steps on one grid for all chips, the fastest way to integrate a smooth system."""
