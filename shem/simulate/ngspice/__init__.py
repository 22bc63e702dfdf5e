"""The engine for netlists: long-lived ngspice processes, and measures of their waveforms. Does not load JAX."""
