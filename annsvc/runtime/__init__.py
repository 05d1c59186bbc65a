"""What the whole process shares: threads, deadlines, limits and optional dependencies."""
