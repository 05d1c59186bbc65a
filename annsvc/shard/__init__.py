"""Rows and segments in one folder. A shard does what it is told; the engine above it decides."""
