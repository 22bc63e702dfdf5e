"""The user's own circuit, from a YAML or Python file."""
