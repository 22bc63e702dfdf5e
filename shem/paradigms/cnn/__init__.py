"""The cellular nonlinear network as an edge detector."""
