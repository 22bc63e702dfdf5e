"""Run folders: results.h5 and design files. Nothing here loads JAX."""
