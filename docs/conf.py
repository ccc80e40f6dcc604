"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

import pdcomp

project = "pdcomp"
author = "the pdcomp developers"
copyright = f"2026, {author}"
release = pdcomp.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "pdcomp"
