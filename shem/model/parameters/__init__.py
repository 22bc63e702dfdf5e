"""Parameters: what trains, what varies from chip to chip, and how a chip gets its values."""
