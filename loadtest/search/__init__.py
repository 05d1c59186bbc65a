"""The speed of embedded search."""
