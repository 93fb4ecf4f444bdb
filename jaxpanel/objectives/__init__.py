"""Internal: what an estimator states (moments or a likelihood), and the criteria built from it."""
