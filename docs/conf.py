"""Sphinx settings for ``make docs``."""

project = "sketchlin"
html_show_copyright = False
html_theme_options = {"page_width": "1260px", "sidebar_width": "280px", "body_max_width": "none"}

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
myst_heading_anchors = 3
default_role = "code"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
# `Nystrom` and `nystrom` must not share a file where names ignore case.
autosummary_filename_map = {"sketchlin.Nystrom": "sketchlin.Nystrom-class"}
napoleon_google_docstring = False
# Types such as "matrix of shape (n, d)" are prose, and must not be read as cross-references.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
