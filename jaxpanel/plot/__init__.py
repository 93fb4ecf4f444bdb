"""Plots of fits, panels and studies. Each returns its matplotlib axes, and draws on ``ax`` if it is given."""

from jaxpanel.plot.of_fits import coefficients, factors, missing, profile, selection
from jaxpanel.plot.of_studies import distribution, power

__all__ = ["coefficients", "distribution", "factors", "missing", "power", "profile", "selection"]
