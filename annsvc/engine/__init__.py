"""The embedded database: collections, their snapshots, and the background work that keeps them fast."""
