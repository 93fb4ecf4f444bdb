"""The Monte Carlo designs of the papers. Each defaults to its paper's first cell."""

from jaxpanel.designs.ahn_lee_schmidt import AhnLeeSchmidt
from jaxpanel.designs.hayakawa import Hayakawa
from jaxpanel.designs.hayakawa_pesaran_smith import HayakawaPesaranSmith
from jaxpanel.designs.im_ahn_schmidt_wooldridge import ImAhnSchmidtWooldridge
from jaxpanel.designs.robertson_sarafidis import RobertsonSarafidis

__all__ = ["AhnLeeSchmidt", "Hayakawa", "HayakawaPesaranSmith", "ImAhnSchmidtWooldridge", "RobertsonSarafidis"]
