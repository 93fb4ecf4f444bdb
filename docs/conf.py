"""Settings of the manual's site. Build it with: sphinx-build -W docs site"""

import dataclasses
import inspect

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
html_static_path = ["_static"]
html_css_files = ["wrap.css"]
html_title = "jaxpanel"
html_show_copyright = False
html_copy_source = False

RETURNED = (jaxpanel.Coefficients, jaxpanel.Study)


def constructor(_app, _kind, _name, value, *_):
    """Show a class's options with their defaults, or none if users get it from a call and never construct it."""
    if isinstance(value, type) and issubclass(value, RETURNED):
        return "", None
    if isinstance(value, type) and dataclasses.is_dataclass(value):  # Sphinx would show the arguments of __new__.
        options = [option.replace(annotation=option.empty) for option in inspect.signature(value).parameters.values()]
        return str(inspect.Signature(options)), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", constructor)
