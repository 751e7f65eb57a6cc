"""The configuration of the site, which ``make docs`` builds."""

import sys
from pathlib import Path

import distdeim

sys.path.insert(0, str(Path(__file__).with_name("_extensions")))

project = "distdeim"
author = "The distdeim developers"
copyright = author
release = version = distdeim.__version__

extensions = [
    "api_links",
    "command_help",
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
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
