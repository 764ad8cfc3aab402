"""Sphinx's settings for the manual. Build it with ``sphinx-build -W docs build/site``."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "docs" / "_site")]

import frailtyfit  # noqa: E402  (this checkout's, whatever is installed)

project = "frailtyfit"
release = frailtyfit.__version__
exclude_patterns = ["_site", "_build"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "api_reference",
    "executed_pages",
    "repository_links",
]

# Markdown as GitHub reads it.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars and samplers' logs
nb_render_text_lexer = "none"

autodoc_typehints = "none"
autodoc_preserve_defaults = True
autosummary_generate = False
default_role = "code"
napoleon_numpy_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
python_maximum_signature_line_length = 200
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"frailtyfit {release}"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_domain_indices = False
copybutton_selector = "div:not(.output) > div.highlight > pre"
copybutton_exclude = ".gp, .go"  # an example's prompts and results
