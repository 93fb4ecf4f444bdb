"""Estimators and Monte Carlo studies for short panels whose errors hold unobserved common factors.

The public interface is the names in ``__init__.pyi``, ``jaxpanel.designs``, ``jaxpanel.datasets`` and
``jaxpanel.plot``. They load on first use, so that importing the package does not import JAX.
"""

import lazy_loader

from jaxpanel._moved import answer_to_old_paths
from jaxpanel._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
answer_to_old_paths()
