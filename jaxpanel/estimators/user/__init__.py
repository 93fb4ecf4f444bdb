"""Estimators of a user's own moments or likelihood."""
