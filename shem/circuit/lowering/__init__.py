"""Lowering a circuit file to a system and a task, for each engine."""
