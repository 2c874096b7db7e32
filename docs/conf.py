"""The manual as a site. scripts/site builds it."""

from typing import Any

project, html_title, html_theme = "vpt-hpc", "vpt-hpc", "furo"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints = "code", "none"
autodoc_default_options = {"undoc-members": True}


def _as_plain_text(*arguments: Any) -> None:
    """Docstrings use bars for kets and moduli, which are markup in reStructuredText."""
    lines = arguments[-1]
    lines[:] = [line if line.startswith(">>>") else line.replace("|", r"\|") for line in lines]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _as_plain_text)
