"""ngspice, driven through a pipe."""
