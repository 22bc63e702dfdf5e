"""The circuit file's language: reading, expressions, lowering, SPICE export."""
