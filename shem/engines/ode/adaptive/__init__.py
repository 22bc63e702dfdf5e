"""The integrator in which each chip keeps its own time, with error control, breakpoints and events."""
