"""Monte Carlo batches over devices, the optimiser loop, testing and statistics."""
