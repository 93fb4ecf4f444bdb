"""Rewrite a trace before XLA compiles it."""
