"""The built-in studies, each a model, a task, its pictures and its netlist."""
