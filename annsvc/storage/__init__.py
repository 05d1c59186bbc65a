"""Durable rows: the originals in an append-only file, ids and metadata in SQLite."""
