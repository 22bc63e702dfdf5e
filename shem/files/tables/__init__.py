"""Text tables: cut into cells, and read as a header with rows."""
