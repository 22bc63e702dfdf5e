"""Generated circuits, run as a user runs them, and judged against references that share no code with Shem."""
