"""Identify, check and differentiate a user's function by its trace, and run a trace in NumPy."""
