"""Internal: results, their tests and their tables."""
