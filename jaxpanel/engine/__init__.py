"""Internal: the traced function from data to estimate, which single fits and Monte Carlo studies share."""
