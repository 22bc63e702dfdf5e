"""The engine for SPICE netlists, with a simulator in the loop."""
