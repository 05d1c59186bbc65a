"""Choose an index and an effort for a recall target."""
