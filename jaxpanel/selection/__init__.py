"""Choose a model, and say when not to trust it. This runs on the host, for a fit and a study alike."""
