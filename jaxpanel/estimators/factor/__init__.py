"""Estimators of models with common factors."""
