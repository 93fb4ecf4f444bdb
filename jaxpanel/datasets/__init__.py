"""Data that ship with the package."""

from importlib import resources

from jaxpanel.data.files.readers import read_panel
from jaxpanel.data.panel import Panel

__all__ = ["wages"]


def wages() -> Panel:
    """Load the panel of Vella and Verbeek (1998): 545 young men, each seen from 1980 to 1987.

    Returns:
        A ``Panel`` whose unit is ``nr`` and whose period is ``year``. The columns are ``lwage`` (log hourly wage),
        ``union``, ``married``, ``hours``, ``exper``, ``expersq``, ``educ``, ``black``, ``hisp`` and ``occupation``.

    Example:
        >>> import jaxpanel as jp
        >>> jp.datasets.wages()["lwage"].shape
        (545, 8)
    """
    with resources.as_file(resources.files(__name__) / "wage_panel.csv") as path:
        return read_panel(path, unit="nr", time="year")
