"""Turn what callers pass into checked values, or refuse it by name. Clients and the engine share these checks."""
