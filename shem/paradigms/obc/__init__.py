"""Coupled oscillators as a pattern recogniser."""
