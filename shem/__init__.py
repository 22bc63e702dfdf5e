"""Shem optimises analog computing hardware."""
