"""Internal: one file to an estimator, and the parts that the estimators share."""
