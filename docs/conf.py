"""The settings of the manual's site. `make docs` builds it."""

import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

import liftcore

sys.path.append(str(Path(__file__).parent))  # for command_help

project = html_title = "liftcore"
release = liftcore.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "sphinx_external_toc",
    "sphinxarg.ext",
]
templates_path = ["_templates"]

# The reference adds its generated pages to the contents by itself.
suppress_warnings = ["etoc.toctree"]

# These three follow GitHub, so that the pages read the same in the repository.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

smartquotes = False  # they would turn the dashes of a flag into one
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_show_copyright = False


def link_pages(*event: object) -> None:
    """Docstrings name a page by its path in the repository, which becomes a link here."""
    lines = event[-1]
    assert isinstance(lines, list)
    lines[:] = [re.sub(r"docs(/[\w/-]+)\.md", r":doc:`\1`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", link_pages)
