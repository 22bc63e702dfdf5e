"""Read users' files as people really save them. Nothing here loads JAX."""
