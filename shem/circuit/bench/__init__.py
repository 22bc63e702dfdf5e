"""A circuit file that names a SPICE netlist in place of equations."""
