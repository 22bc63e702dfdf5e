"""Score a design on many chips: devices, pilots, statistics, ranking."""
