"""Numba functions on plain arrays. All are serial and release the GIL; `runtime/threads.py` runs them in parallel."""
