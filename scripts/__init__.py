"""Benchmarks, reproductions and stress tests. Run each as `python -m scripts.NAME`."""
