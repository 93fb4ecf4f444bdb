"""Internal: running and summarising Monte Carlo studies."""
