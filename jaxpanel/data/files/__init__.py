"""Internal: reading panels from the files that people keep."""
