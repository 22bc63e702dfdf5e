"""Stored runs: their config, the job that trains and tests, and results.h5."""
