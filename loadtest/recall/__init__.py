"""Whether the named recall is reached and held."""
