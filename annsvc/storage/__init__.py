"""Durable rows: the originals in one append-only file, and ids, deletes and metadata in a journal."""
