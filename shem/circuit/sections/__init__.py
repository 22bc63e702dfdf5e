"""The readers and checks of a circuit file's sections."""
