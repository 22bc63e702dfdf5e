"""Reading a SPICE netlist with its includes, and writing it back with new values."""
