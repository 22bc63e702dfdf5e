"""Taking a task's measures on a SPICE simulator's results."""
