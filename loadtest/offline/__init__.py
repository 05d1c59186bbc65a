"""Reading files and fitting projections."""
