"""Transient noise, white and coloured."""
