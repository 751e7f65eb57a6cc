"""The configuration of the site, which ``make docs`` builds."""

import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import distdeim
import distdeim.typing

sys.path.insert(0, str(Path(__file__).with_name("_extensions")))

project = "distdeim"
author = "The distdeim developers"
copyright = author
release = version = distdeim.__version__

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    # Our own, in _extensions. They build on those above.
    "api_links",
    "api_reference",
    "command_help",
]
templates_path = ["_templates"]
exclude_patterns = ["**/.ipynb_checkpoints"]

# The pages are Markdown as a repository's host shows it: with $...$ and with links to headings.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# The notebooks are committed with their output, and `make test-docs` runs them.
nb_execution_mode = "off"

# The reference.
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Some file systems would take distdeim.CUR and distdeim.cur for the same file.
autosummary_filename_map = {f"distdeim.{name}": f"distdeim.{name}-class" for name in ("CUR", "SVD")}
# In the type of a parameter, our own types and classes are links, and other words are plain text.
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {
    **{name: name for name in DEFAULT_LINKS},  # These would lead to other projects' manuals.
    **{name: f"distdeim.typing.{name}" for name in distdeim.typing.__all__},
    **{name: f"distdeim.{name}" for name in distdeim.__all__ if name[0].isupper()},
}

html_theme = "pydata_sphinx_theme"
html_title = f"distdeim {version}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_sourcelink = False
html_theme_options = {
    "header_links_before_dropdown": 6,
    "navbar_align": "left",
    "secondary_sidebar_items": {"**": ["page-toc"], "index": []},
}
html_sidebars = {"index": [], "contributing": []}
