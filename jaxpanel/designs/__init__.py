"""The Monte Carlo designs of the papers. Each defaults to its paper's first cell."""

from jaxpanel.designs.hayakawa import Hayakawa
from jaxpanel.designs.robertson_sarafidis import RobertsonSarafidis

__all__ = ["Hayakawa", "RobertsonSarafidis"]
