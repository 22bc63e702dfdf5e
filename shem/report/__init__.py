"""Tables, plots, HTML and exports of stored runs. Nothing here loads JAX."""
