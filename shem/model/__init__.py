"""Describe hardware: trainables, flaws and the System that they form."""
