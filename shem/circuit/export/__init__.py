"""A circuit file's design as a SPICE netlist."""
