"""The circuit file's expressions: their syntax, shapes and values."""
