"""The switchable-star transmission-line PUF."""
