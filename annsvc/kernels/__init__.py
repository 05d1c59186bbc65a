"""Numba functions on plain arrays. They are serial and release the GIL; `annsvc.threads` spreads them over cores."""
