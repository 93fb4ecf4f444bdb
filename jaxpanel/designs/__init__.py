"""Monte Carlo designs: those of the papers, each with its first cell as default, and one from a fitted model."""

from jaxpanel.designs.ahn_lee_schmidt import AhnLeeSchmidt
from jaxpanel.designs.fitted import Fitted
from jaxpanel.designs.hayakawa import Hayakawa
from jaxpanel.designs.hayakawa_pesaran_smith import HayakawaPesaranSmith
from jaxpanel.designs.im_ahn_schmidt_wooldridge import ImAhnSchmidtWooldridge
from jaxpanel.designs.robertson_sarafidis import RobertsonSarafidis

__all__ = [
    "AhnLeeSchmidt",
    "Fitted",
    "Hayakawa",
    "HayakawaPesaranSmith",
    "ImAhnSchmidtWooldridge",
    "RobertsonSarafidis",
]
