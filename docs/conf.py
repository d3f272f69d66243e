"""Settings for Sphinx."""

from importlib.metadata import version as installed

project = "baseband_ipfb"
release = installed("baseband-ipfb")
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}
