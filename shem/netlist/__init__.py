"""Users' SPICE netlists: read, made safe for ngspice, and written back with new values. Does not load JAX."""
