"""Internal: covariances, test statistics and the choice of the number of factors."""
