"""Sphinx's settings. Build with ``sphinx-build -W docs build/html``."""

from importlib.metadata import version as installed_version

project = "scipy-penalty"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3  # so that links to headings work as they do on GitHub
default_role = "literal"
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_show_class_members = False
