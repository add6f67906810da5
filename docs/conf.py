"""Sphinx's settings for the docs site, which `make docs` builds. The site loads nothing from outside."""

project = html_title = "pbco-dist"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["examples"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order, autodoc_typehints = "bysource", "none"
add_module_names = False
