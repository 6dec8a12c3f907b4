"""Sphinx settings. Build with ``sphinx-build -W docs build/site``."""

import mamiss

project = "mamiss"
release = mamiss.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_show_copyright = False
html_theme_options = {"page_width": "1200px", "body_max_width": "auto"}
