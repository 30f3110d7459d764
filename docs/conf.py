"""Sphinx's settings. ``make docs`` builds the site, through `docs.tools.site`."""

from mri_pipelines import __version__

project = "mri-pipelines"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "docs.tools.api"]

myst_heading_anchors = 3
smartquotes = False  # they would turn the two hyphens of a flag into a dash
highlight_language = "none"

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # parameters that share a description stay together
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # a browser would refuse to load them from files
