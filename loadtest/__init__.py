"""Benchmarks and soak tests. A script runs as `python -m loadtest.GROUP.NAME`."""
