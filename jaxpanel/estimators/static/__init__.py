"""Linear estimators for strictly exogenous regressors."""
