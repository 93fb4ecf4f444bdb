"""Settings of the manual's site. Build it with: sphinx-build -W docs site"""

import jaxpanel

project, author, release = "jaxpanel", "The jaxpanel developers", jaxpanel.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # The site loads nothing from the network.
]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
html_theme = "furo"
html_title = "jaxpanel"
html_show_copyright = False
html_copy_source = False

RETURNED = (jaxpanel.Coefficients, jaxpanel.Study)


def without_constructor(_app, _kind, _name, value, *_):
    """Hide the arguments of a class that users get from a call, and never construct."""
    return ("", None) if isinstance(value, type) and issubclass(value, RETURNED) else None


def setup(app):
    app.connect("autodoc-process-signature", without_constructor)
