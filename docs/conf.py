"""Sphinx's settings. Build with ``sphinx-build -W docs docs/_build``."""

from importlib.metadata import version as installed_version
from typing import Any

project, release = "bayesboot", installed_version("bayesboot")
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # notebooks hold their output, and the tests run them
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
default_role = "literal"

html_theme = "pydata_sphinx_theme"
html_title = f"bayesboot {release}"
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"index": [], "tutorial": []}
html_static_path, html_css_files = ["_static"], ["site.css"]
html_theme_options = {
    "header_links_before_dropdown": 6,
    "show_toc_level": 2,
    "secondary_sidebar_items": {"api": ["page-toc"], "tutorial": ["page-toc"]},
}


def _relink(app: Any, page: str, source: list[str]) -> None:
    """A notebook lies beside ``docs`` in the repository, and inside it on the site."""
    source[0] = source[0].replace("](../docs/", "](../").replace("](../notebooks/", "](notebooks/")


def setup(app: Any) -> None:
    """Sphinx's hook."""
    app.connect("source-read", _relink)
