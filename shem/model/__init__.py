"""Describe hardware: trainables, non-idealities and the System that they form."""
