"""What training lowers: the mean loss, its tail, or the share of chips that fail."""
