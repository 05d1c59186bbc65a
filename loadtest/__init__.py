"""Benchmarks and soak tests. Each module runs as `python -m loadtest.NAME`."""
