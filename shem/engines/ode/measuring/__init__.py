"""Taking a task's measures on differential equations."""
