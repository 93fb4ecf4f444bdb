"""Data that ship with the package."""

from importlib import resources

from jaxpanel.data.files.readers import read_panel
from jaxpanel.data.panel import Panel

__all__ = ["wages"]


def wages() -> Panel:
    """Return the panel of Vella and Verbeek (1998): 545 young men, each seen from 1980 to 1987.

    The unit is ``nr`` and the period ``year``. The columns are ``lwage`` (log hourly wage), ``union``,
    ``married``, ``hours``, ``exper``, ``expersq``, ``educ``, ``black``, ``hisp`` and ``occupation``.
    """
    with resources.as_file(resources.files(__name__) / "wage_panel.csv") as path:
        return read_panel(path, unit="nr", time="year")
