"""results.h5, and the run folder that holds it."""
