"""Sphinx's settings. scripts/site builds the pages."""

import o3dsp_torch

project, release = "o3dsp_torch", o3dsp_torch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"  # docstrings quote code as Markdown does
autodoc_member_order = "bysource"
autodoc_default_options = {"undoc-members": True}
autodoc_inherit_docstrings = False
