"""Immutable FAISS segments over reduced vectors, and search over them."""
