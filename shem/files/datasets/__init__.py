"""Data sets: labelled rows, images and binary patterns."""
