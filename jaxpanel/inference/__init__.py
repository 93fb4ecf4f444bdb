"""Every covariance and every test, one topic to a file."""
